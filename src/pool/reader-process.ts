import { setPriority } from 'node:os'
import { type Child, spawnChild } from '../ipc/child.ts'
import { type FromReader, HALTED, type Outcome, type ToReader } from '../ipc/messages.ts'
import { ProgressCell } from '../ipc/progress-cell.ts'
import { decodeOutcome, encodeJob } from '../ipc/wire.ts'
import type { ReaderCursor } from './held-cursor.ts'
import type { Read } from './read.ts'

export interface ReaderEvents {
  ready(): void
  /** If it has `halted`, it will not run the rest of what it was sent. */
  answered(reader: ReaderProcess, outcomes: Outcome[], halted: boolean): void
  /** It died without being killed by the front, while running the read at this index, or -1. */
  died(reader: ReaderProcess, running: number): void
}

const LOW_PRIORITY = 10

/** The front's handle on one reader, and what that reader is doing. */
export class ReaderProcess {
  readonly #child: Child<ToReader>
  readonly #cell = new ProgressCell()
  /** The files that it has been told of and so may have open: by id, the `differing` that it has. */
  readonly files = new Map<number, readonly string[]>()
  /** How many of those have been closed since. */
  closedFiles = 0
  ready = false
  /** What it was sent and has not answered, in order. A hole is a read given to another reader. */
  inFlight: (Read | undefined)[] = []
  /** When it last answered, or got work while it had none. */
  activeAt = performance.now()
  /** The number of the job that was running at the last look, and since when. */
  watched = { job: -1, since: 0 }
  /** The number of the first job in flight. */
  answered = 0
  /** Set while a cursor holds it. */
  cursor: ReaderCursor | undefined
  /** It has been at one job for longer than ordinary ones take. */
  stalled = false
  /** The one slow read or cursor that has it to itself. */
  hog: Read | undefined
  /** It ends as soon as it is idle and others are ready. */
  retiring = false
  /** It runs at a low priority, and is kept for reads that are known to be slow. */
  demoted = false
  #killed = false

  constructor(responseBytes: number, events: ReaderEvents) {
    const onReport = (report: FromReader): void => {
      if (this.#killed) return
      if (report !== 'ready') {
        const halted = report.at(-1) === HALTED
        if (halted) report.pop()
        this.activeAt = performance.now()
        this.stalled = false
        events.answered(this, report.map(decodeOutcome), halted)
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
      const running = this.running()
      this.#cell.close()
      events.died(this, running)
    })
  }

  get idle(): boolean {
    return this.ready && this.inFlight.length === 0 && !this.cursor
  }

  /** The index in `inFlight` of the read that it is running, or -1. */
  running(): number {
    return this.#cell.runningAfter(this.answered)
  }

  run(reads: Read[], isCareful: (read: Read) => boolean): void {
    const jobs = reads.map((read) => {
      const { id, differing } = read.file
      if (this.files.get(id) !== differing) {
        this.#child.send(read.file)
        this.files.set(id, differing)
      }
      return encodeJob(read.file.id, read.state, isCareful(read), read.text)
    })
    if (this.inFlight.length === 0) this.activeAt = performance.now()
    this.inFlight.push(...reads)
    this.#child.send(jobs)
  }

  order(order: 'more' | 'stop' | 'resume'): void {
    this.#child.send(order)
  }

  /** Gives the processor to others first. Only root could undo that. */
  demote(): void {
    if (this.demoted) return
    this.demoted = true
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
