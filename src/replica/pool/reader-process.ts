import { setPriority } from 'node:os'
import { type Child, spawnChild } from '../child.ts'
import type { FromReader, Job, Outcome, ReplicaFile, ToReader } from '../messages.ts'
import { ProgressCell } from '../progress-cell.ts'
import type { Read } from './read.ts'

export interface ReaderEvents {
  ready(): void
  answered(reader: ReaderProcess, outcomes: Outcome[]): void
  /** It died without being killed by the front, while running the job at this index, or -1. */
  died(reader: ReaderProcess, running: number): void
}

const LOW_PRIORITY = 10

/** The front's handle on one reader, and what that reader is doing. */
export class ReaderProcess {
  readonly #child: Child<ToReader>
  readonly #cell = new ProgressCell()
  /** Ids of the files that it has been told of, and so may have open. */
  readonly files = new Set<number>()
  ready = false
  /** The batch in flight. A hole is a read that was given to another reader. */
  batch: (Read | undefined)[] | undefined
  /** When it last got a batch. */
  sentAt = performance.now()
  /** The job that was running at the last look, and since when. */
  watched = { index: -1, since: 0 }
  /** The one slow read or cursor that has it to itself. */
  hog: Read | undefined
  /** It ends as soon as it is idle and others are ready. */
  retiring = false
  #killed = false

  constructor(responseBytes: number, events: ReaderEvents) {
    const onReport = (report: FromReader): void => {
      if (this.#killed) return
      if (report !== 'ready') {
        events.answered(this, report)
        return
      }
      this.ready = true
      this.#cell.unlink()
      events.ready()
    }
    try {
      this.#child = spawnChild('reader', [this.#cell.path, String(responseBytes)], onReport)
    } catch (error) {
      this.#cell.close()
      throw error
    }
    this.#child.exited.then(() => {
      if (this.#killed) return
      this.#killed = true
      const running = this.#cell.read()
      this.#cell.close()
      events.died(this, running)
    })
  }

  get idle(): boolean {
    return this.ready && !this.batch && !this.hog
  }

  running(): number {
    return this.#cell.read()
  }

  run(reads: Read[], isCareful: (read: Read) => boolean): void {
    const files: ReplicaFile[] = []
    const jobs = reads.map((read): Job => {
      if (!this.files.has(read.file.id)) files.push(read.file)
      this.files.add(read.file.id)
      return { file: read.file.id, task: read.task, careful: isCareful(read) }
    })
    this.batch = reads
    this.sentAt = performance.now()
    this.watched.index = -1
    this.#child.send({ files, jobs })
  }

  continueCursor(order: 'more' | 'stop'): void {
    this.#child.send(order)
  }

  /** Gives the processor to others first. Only root could undo that, so the reader retires. */
  demote(): void {
    if (this.retiring) return
    this.retiring = true
    try {
      setPriority(this.#child.pid, LOW_PRIORITY)
    } catch {
      // It keeps its priority.
    }
  }

  kill(): Promise<unknown> {
    if (!this.#killed) this.#cell.close()
    this.#killed = true
    this.#child.kill()
    return this.#child.exited
  }
}
