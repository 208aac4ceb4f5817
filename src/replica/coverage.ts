import type { Schedule } from './schedule.ts'
import type { ReplicaState } from './state.ts'

/** How long a write or a bookmark waits for a sync. */
export const SYNC_WAIT_MS = 2000
/** A sync is started this long behind a write, so that it reaches sqld just after the commit. */
const BEHIND_MS = 3
/** The longest pause before the next sync, as a share of the last one's time. */
const MOST_PAUSE = 0.25
/** A write that may still be on its way is looked for again after this long. */
const SECOND_LOOK_MS = 2000

/** How long a write waits for pushed frames before it asks for a sync as well. */
const PUSH_WAIT_MS = 50

/** The push stream, as far as a write needs it. */
export interface Pushed {
  readonly isOpen: boolean
  hurry(): void
}

/** A write that has been sent, and how the replica stood at that moment. */
export interface PendingWrite {
  /** The first sync to start after it was sent. */
  readonly nextSync: number
  readonly frame: number | undefined
  /** Starts the sync behind the write. */
  readonly timer: Timer | undefined
}

/** Keeps read-your-writes: sees to it that the replica holds, or covers, each acknowledged write. */
export class Coverage {
  readonly #state: ReplicaState
  readonly #schedule: Schedule
  readonly #push: Pushed
  readonly #writerWaits: boolean
  /** How many acknowledged writes are waiting for a sync. */
  #waiting = 0

  constructor(state: ReplicaState, schedule: Schedule, push: Pushed, ack: 'replica' | 'origin') {
    this.#push = push
    this.#state = state
    this.#schedule = schedule
    this.#writerWaits = ack === 'replica'
  }

  /**
   * Call after a good sync. If it releases several writers, the next one is paused for a millisecond
   * each. They often write again at once, and would otherwise just miss it and wait for two.
   */
  synced(tookMs: number): void {
    if (this.#state.frame !== undefined && this.#waiting > 1)
      this.#schedule.pause(Math.min(BEHIND_MS + this.#waiting, tookMs * MOST_PAUSE))
  }

  /** Call as a write is sent, saying whether it looks like one that commits. */
  begin(commits: boolean): PendingWrite {
    const { hasFiles, frame, nextSync } = this.#state
    const early =
      commits && this.#writerWaits && hasFiles && frame !== undefined && !this.#push.isOpen
    const timer = early ? setTimeout(() => this.#schedule.request(), BEHIND_MS) : undefined
    return { nextSync, frame, timer }
  }

  /**
   * Call when the origin has acknowledged a write, with its `replication_index` if it gave one.
   * Afterwards no read on this node can miss the write. Says whether the replica holds it.
   */
  async cover(write: PendingWrite, index: number | undefined): Promise<boolean> {
    clearTimeout(write.timer)
    this.#waiting++
    try {
      return await this.#cover(write, index)
    } finally {
      this.#waiting--
    }
  }

  /**
   * Looks for a write that may have been committed, and resolves when a sync has, or has had its time.
   * Nobody was told that the write happened, so reads are not held back for it.
   */
  uncertain(write: PendingWrite): Promise<boolean> {
    clearTimeout(write.timer)
    setTimeout(() => this.#schedule.request(), SECOND_LOOK_MS).unref()
    return this.#schedule.wait(this.#schedule.request(), SYNC_WAIT_MS)
  }

  async #cover(write: PendingWrite, index: number | undefined): Promise<boolean> {
    const [state, schedule] = [this.#state, this.#schedule]
    const deadline = performance.now() + SYNC_WAIT_MS
    const waits = this.#writerWaits && state.hasFiles
    const covering = state.nextSync
    // A frame that was pushed after the write was sent is of the log that took the write.
    if (this.#push.isOpen && index !== undefined && index > (write.frame ?? index)) {
      this.#push.hurry()
      if (await state.reaches(index, waits ? PUSH_WAIT_MS : 0)) return true
    }
    // An index below where the replica stood is from another log.
    if (waits && index !== undefined && index >= (write.frame ?? 0)) {
      const holdsIndex = (): boolean =>
        state.hasSynced(write.nextSync) && (state.frame ?? -1) >= index
      if (state.hasStarted(write.nextSync) && !holdsIndex())
        await schedule.wait(covering - 1, schedule.isRunning ? SYNC_WAIT_MS : 0)
      if (holdsIndex()) return true
    }
    // Starting a sync takes a moment, which an acknowledgement that does not wait for it can save.
    if (!waits) setImmediate(() => state.hasStarted(covering) || schedule.request())
    else if (!state.hasStarted(covering)) schedule.request()
    if (waits) await schedule.wait(covering, deadline - performance.now())
    if (state.hasSynced(covering)) return true
    state.requireSync(covering)
    return false
  }
}
