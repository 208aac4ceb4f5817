import { setPriority } from 'node:os'
import { garbage } from '../garbage.ts'
import { type Child, spawnChild } from '../ipc/child.ts'
import {
  type FromReader,
  HALTED,
  type Outcome,
  type ReaderLimits,
  type ToReader,
} from '../ipc/messages.ts'
import { ProgressCell } from '../ipc/progress-cell.ts'
import { decodeOutcome, encodeJob } from '../ipc/wire.ts'
import type { ReaderCursor } from './held-cursor.ts'
import type { Read } from './read.ts'

export interface ReaderEvents {
  ready(): void
  /** If it has `halted`, it will not run the rest of what it was sent. */
  answered(reader: ReaderProcess, outcomes: Outcome[], halted: boolean): void
  /** It died without being killed by the front. Its state is still as it was. */
  died(reader: ReaderProcess): void
}

/** What a reader is doing. */
export type ReaderState =
  | { is: 'starting' }
  /** It is idle, or getting through ordinary reads. */
  | { is: 'available' }
  /** It has been at one read for longer than ordinary ones take, so it gets no more. */
  | { is: 'stalled' }
  /** One slow read has it to itself. */
  | { is: 'slow'; read: Read }
  /** A cursor holds it between chunks. There is no read if the cursor is only being stopped. */
  | { is: 'cursor'; cursor: ReaderCursor; read: Read | undefined }
  | { is: 'ended' }

/**
 * What a reader is kept for. It only moves down this list: a `slow-reads` one runs at a low priority,
 * which only root could undo, and a `retiring` one ends as soon as it is idle and others are ready.
 */
export type ReaderRole = 'general' | 'slow-reads' | 'retiring'

const LOW_PRIORITY = 10

/** The front's handle on one reader, and what that reader is doing. */
export class ReaderProcess {
  readonly #child: Child<ToReader>
  readonly #cell = new ProgressCell()
  /** The files that it has been told of and so may have open: by id, the `differing` that it has. */
  readonly files = new Map<number, readonly string[]>()
  /** How many of those have been closed since. */
  closedFiles = 0
  state: ReaderState = { is: 'starting' }
  role: ReaderRole = 'general'
  /** What it was sent and has not answered, in order. A hole is a read given to another reader. */
  inFlight: (Read | undefined)[] = []
  /** When it last answered, or got work while it had none. */
  activeAt = performance.now()
  /** The number of the job that was running at the last look, and since when. */
  watched = { job: -1, since: 0 }
  /** The number of the first job in flight. */
  answered = 0

  constructor(limits: ReaderLimits, events: ReaderEvents) {
    const onReply = (reply: FromReader): void => {
      if (this.state.is === 'ended') return
      if (reply !== 'ready') {
        const { outcomes, rows } = Array.isArray(reply)
          ? { outcomes: reply, rows: undefined }
          : reply
        const halted = outcomes.at(-1) === HALTED
        if (halted) outcomes.pop()
        for (const { length } of outcomes) garbage.note(length)
        garbage.note(rows?.length ?? 0)
        garbage.collectSoon()
        this.activeAt = performance.now()
        if (this.state.is === 'stalled') this.state = { is: 'available' }
        events.answered(
          this,
          outcomes.map((text) => decodeOutcome(text, rows)),
          halted,
        )
        return
      }
      this.state = { is: 'available' }
      this.#cell.unlink()
      events.ready()
    }
    try {
      this.#child = spawnChild('reader', [this.#cell.path, JSON.stringify(limits)], onReply)
    } catch (error) {
      this.#cell.close()
      throw error
    }
    this.#child.exited.then(() => {
      if (this.state.is !== 'ended') events.died(this)
    })
  }

  get isIdle(): boolean {
    return this.state.is === 'available' && this.inFlight.length === 0
  }

  /** The slow read or the cursor's read that has it to itself. */
  get slowRead(): Read | undefined {
    return 'read' in this.state ? this.state.read : undefined
  }

  get cursor(): ReaderCursor | undefined {
    return this.state.is === 'cursor' ? this.state.cursor : undefined
  }

  /** The index in `inFlight` of the read that it is running, or -1. */
  running(): number {
    return this.#cell.runningAfter(this.answered)
  }

  run(reads: Read[], needsTextAsBytes: (read: Read) => boolean): void {
    const jobs = reads.map((read) => {
      const { id, differing } = read.file
      if (this.files.get(id) !== differing) {
        this.#child.send(read.file)
        this.files.set(id, differing)
      }
      return encodeJob(read.file.id, read.contentVersion, needsTextAsBytes(read), read.text)
    })
    if (this.inFlight.length === 0) this.activeAt = performance.now()
    this.inFlight.push(...reads)
    this.#child.send(jobs)
    for (const { length } of jobs) garbage.note(length)
    garbage.collectSoon()
  }

  send(message: 'more' | 'stop' | 'resume'): void {
    this.#child.send(message)
  }

  /** Keeps it for slow reads, at a priority that gives the processor to other readers first. */
  demote(): void {
    if (this.role === 'general') this.role = 'slow-reads'
    try {
      setPriority(this.#child.pid, LOW_PRIORITY)
    } catch {
      // It keeps its priority.
    }
  }

  kill(): Promise<unknown> {
    if (this.state.is !== 'ended') this.#cell.close()
    this.state = { is: 'ended' }
    this.#child.kill()
    return this.#child.exited
  }
}
