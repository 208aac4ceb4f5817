import { setPriority } from 'node:os'
import type { Socket } from 'bun'
import { type Child, type Ending, spawnChild } from '../ipc/child.ts'
import {
  CHANNEL_FD,
  type Outcome,
  type ReaderLimits,
  type ReplicaFile,
  type ToReader,
} from '../ipc/messages.ts'
import { CellField, CellFile } from '../ipc/progress-cell.ts'
import { garbage } from '../runtime/garbage.ts'
import type { Read } from './read.ts'
import { ReplyParser } from './reply-parser.ts'
import type { Snapshot } from './snapshots.ts'

/**
 * A read that has run this long is slow: an extra reader is started, and the read may be preempted.
 */
export const SLOW_MS = 20
const AVERAGED_JOBS = 64
const LOW_PRIORITY = 10

export interface ReaderEvents {
  /** A reader may be able to take more work. */
  changed(): void
  /** A job has ended, or its cursor has paused. */
  answered(reader: ReaderProcess, read: Read, outcome: Outcome): void
  /** A reader died without being killed by the front. */
  died(reader: ReaderProcess, ending: Ending): void
}

/** One task that a reader has been sent. */
export interface Job {
  readonly number: number
  readonly file: ReplicaFile
  readonly isRehearsal: boolean
  /** The files whose snapshots the reader will let go only after this job. */
  releases?: ReplicaFile[]
  /** Unset once nobody waits for this job's outcome. */
  read: Read | undefined
  /** When the front first saw the job running, and when it asked the reader to stop the job. */
  seenAt?: number
  interruptedAt?: number
}

/** The front's handle on one reader. A reader is starting, free, or dedicated to one job. */
export class ReaderProcess {
  isReady = false
  /** The job that has this reader to itself: a long read, or a paused cursor. */
  exclusiveJob: Job | undefined
  /**
   * True once the reader's priority is lowered, which only root could undo. The reader is then kept
   * for slow reads.
   */
  isDemoted = false
  /** The jobs sent and not yet answered, in order. */
  readonly jobs: Job[] = []
  /** The ids of the transactions' snapshots that the reader holds. */
  readonly snapshots = new Set<string>()
  /** When the reader last sent anything, or got work while idle. */
  activeAt = performance.now()
  /** The time that the reader's jobs have taken lately, as the front sees it. */
  msPerJob = 0
  readonly #events: ReaderEvents
  readonly #child: Child
  readonly #cell = new CellFile()
  #socket: Socket | undefined
  /** What the socket has not taken yet. */
  readonly #outbox: (string | Uint8Array)[] = []
  /** The files that the reader knows, by id, each with the `differing` that was last sent. */
  readonly #files = new Map<number, readonly string[]>()
  #lastNumber = 0
  /** When the running job began, as far as the front knows. */
  #jobAt = 0
  #isPaused = false
  #isKilled = false

  constructor(limits: ReaderLimits, events: ReaderEvents) {
    this.#events = events
    try {
      this.#child = spawnChild('reader', [this.#cell.path, JSON.stringify(limits)])
    } catch (error) {
      this.#cell.close()
      throw error
    }
    this.#child.exited.then((ending) => this.#isKilled || events.died(this, ending))
    this.#connect().catch(() => this.#child.kill())
  }

  get isFree(): boolean {
    return this.isReady && !this.exclusiveJob
  }

  get isSlow(): boolean {
    return !!this.exclusiveJob && performance.now() - (this.exclusiveJob.seenAt ?? 0) >= SLOW_MS
  }

  get isIdle(): boolean {
    return this.isReady && this.jobs.length === 0
  }

  /** Whether a large job is still being written to the reader's socket. */
  get isReceiving(): boolean {
    return this.#outbox.length > 0
  }

  /** The job that the reader started last, unless that job has been answered. */
  running(): Job | undefined {
    const number = this.#cell.get(CellField.job)
    return this.jobs.find((job) => job.number === number)
  }

  /** The request and step of the statement that the reader started last. */
  statement(): { request: number; step: number } {
    return { request: this.#cell.get(CellField.request), step: this.#cell.get(CellField.step) }
  }

  run(reads: Read[]): void {
    if (this.jobs.length === 0) this.#jobAt = this.activeAt = performance.now()
    let lines = ''
    for (const read of reads) {
      const { file, text } = read
      if (this.#files.get(file.id) !== file.differing) lines += lineOf({ open: file })
      this.#files.set(file.id, file.differing)
      this.#lastNumber = (this.#lastNumber + 1) | 0
      const isRehearsal = read.task.kind === 'rehearsal'
      this.jobs.push({ number: this.#lastNumber, file, isRehearsal, read })
      if (read.snapshot) this.snapshots.add(read.snapshot.id)
      lines += `{"file":${file.id},"task":`
      if (typeof text === 'string') lines += `${text}}\n`
      else {
        this.#outbox.push(lines, ...text)
        lines = '}\n'
      }
    }
    this.#send(lines)
  }

  /** Dedicates the reader to one job. Returns the reads of its other jobs, which it will skip. */
  dedicateTo(job: Job): Read[] {
    this.exclusiveJob = job
    const recalled = this.recall(job)
    if (recalled.length > 0) this.#cell.set(CellField.skipThrough, this.#lastNumber)
    return recalled
  }

  /** Takes back the reads of all jobs except `job`. */
  recall(job: Job | undefined): Read[] {
    const recalled: Read[] = []
    for (const other of this.jobs) {
      if (other === job || !other.read) continue
      recalled.push(other.read)
      other.read = undefined
    }
    return recalled
  }

  /** Tells the reader to stop a job. The outcome is `interrupted`, unless the job ends first. */
  interrupt(job: Job): void {
    if (job.interruptedAt === undefined) this.#cell.set(CellField.interrupt, job.number)
    job.interruptedAt ??= performance.now()
    this.#resume()
  }

  /** Interrupts a read's job, and ignores its outcome. */
  drop(read: Read): void {
    const job = this.jobs.find((each) => each.read === read)
    if (!job) return
    job.read = undefined
    this.interrupt(job)
  }

  /** Lets a read's cursor go on to its next chunk. */
  resume(read: Read): void {
    if (this.jobs[0]?.read === read) this.#resume()
  }

  closeFile({ id }: ReplicaFile): void {
    if (this.#files.delete(id)) this.#send(lineOf({ close: id }))
  }

  closeSnapshot({ id, file }: Snapshot): void {
    if (!this.snapshots.delete(id)) return
    const last = this.jobs.at(-1)
    if (last) last.releases = [...(last.releases ?? []), file]
    this.#send(lineOf({ release: id }))
  }

  demote(): void {
    this.isDemoted = true
    try {
      setPriority(this.#child.process.pid, LOW_PRIORITY)
    } catch {
      // The reader keeps its normal priority.
    }
  }

  /** Ends the process. Its jobs are never answered. */
  kill(): Promise<unknown> {
    if (!this.#isKilled) this.#cell.close()
    this.#isKilled = true
    this.jobs.length = this.#outbox.length = 0
    this.snapshots.clear()
    this.#child.kill()
    return this.#child.exited
  }

  async #connect(): Promise<void> {
    const parser = new ReplyParser({
      ready: () => {
        this.isReady = true
        this.#child.markReady()
        this.#cell.unlink()
      },
      reserve: (bytes) => {
        const read = this.jobs[0]?.read
        return (
          !!read && (read.streamingSince !== undefined || (read.asker.reserve?.(bytes) ?? true))
        )
      },
      outcome: (outcome) => this.#answered(outcome),
    })
    const data = (_: Socket, chunk: Buffer): void => {
      if (this.#isKilled) return
      this.activeAt = performance.now()
      parser.feed(chunk)
      garbage.note(chunk.length)
      garbage.collectSoon()
      this.#events.changed()
    }
    const open = (socket: Socket): void => {
      this.#socket = socket
    }
    const fd = this.#child.process.stdio[CHANNEL_FD] as number
    const drain = (): void => {
      this.activeAt = performance.now()
      this.#write()
      // Sending a large task has left copies of it, which must go before the reader makes its own.
      if (this.#outbox.length === 0) garbage.collectSoon()
    }
    const options: Bun.FdSocketOptions = { fd, socket: { open, data, drain } }
    // Bun's types have these options, and no overload that takes them.
    await Bun.connect(options as unknown as Bun.TCPSocketConnectOptions)
  }

  #answered(outcome: Outcome): void {
    const job = this.jobs[0]
    if (!job) return
    this.#isPaused = outcome.more === true
    if (!outcome.more) this.#endJob()
    if (!outcome.more && this.exclusiveJob === job) this.exclusiveJob = undefined
    if (job.read) this.#events.answered(this, job.read, outcome)
    else if (outcome.more) this.interrupt(job)
  }

  #endJob(): void {
    this.jobs.shift()
    this.msPerJob +=
      (Math.min(this.activeAt - this.#jobAt, SLOW_MS) - this.msPerJob) / AVERAGED_JOBS
    this.#jobAt = this.activeAt
  }

  #resume(): void {
    if (this.#isPaused) this.#send(lineOf('more'))
    this.#isPaused = false
  }

  #send(lines: string): void {
    this.#outbox.push(lines)
    this.#write()
  }

  #write(): void {
    for (let next = this.#outbox[0]; next !== undefined; next = this.#outbox[0]) {
      const written = Math.max(this.#socket?.write(next) ?? 0, 0)
      if (written < Buffer.byteLength(next)) {
        const bytes = typeof next === 'string' ? Buffer.from(next) : next
        garbage.note(bytes === next ? 0 : bytes.length)
        this.#outbox[0] = bytes.subarray(written)
        return
      }
      this.#outbox.shift()
    }
  }
}

function lineOf(message: ToReader): string {
  return `${JSON.stringify(message)}\n`
}
