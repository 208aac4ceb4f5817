import { setImmediate as nextTurn } from 'node:timers/promises'
import type { WriteAck } from '../config/settings.ts'
import type { Tables } from '../sql/table-graph.ts'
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

/** What is known of a write when the origin has acknowledged it. */
export interface Acknowledged {
  /** Its `replication_index`, if the origin gave one. */
  index?: number
  tables: Tables
  /** Whether its caller carries bookmarks. */
  isBookmarked?: boolean
}

export interface CoverageOptions {
  ack: WriteAck
  push: Pushed
  /** Whether several reads of these tables would have to wait for one sync. */
  isReadOften(tables: Tables): boolean
}

/** Keeps read-your-writes: sees to it that the replica holds, or covers, each acknowledged write. */
export class Coverage {
  readonly #state: ReplicaState
  readonly #schedule: Schedule
  readonly #options: CoverageOptions
  /** How many writers are waiting for a sync. */
  #waiting = 0

  constructor(state: ReplicaState, schedule: Schedule, options: CoverageOptions) {
    this.#state = state
    this.#schedule = schedule
    this.#options = options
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
    const { ack, push } = this.#options
    const early = commits && ack !== 'origin' && hasFiles && frame !== undefined && !push.isOpen
    const timer = early ? setTimeout(() => this.#schedule.request(), BEHIND_MS) : undefined
    return { nextSync, frame, timer }
  }

  /**
   * Call when the origin has acknowledged a write. Afterwards no read on this node can miss it: either
   * the writer has waited, or the reads will. Says whether the replica holds it.
   */
  async cover(
    write: PendingWrite,
    { index, tables, isBookmarked }: Acknowledged,
  ): Promise<boolean> {
    const state = this.#state
    const { ack, push, isReadOften } = this.#options
    const sync = state.nextSync
    clearTimeout(write.timer)
    if (this.#isPushable(write, index) && (state.frame ?? -1) >= index) return true
    // Starting a sync takes a moment, so an acknowledgement that does not wait for it goes first.
    if (ack === 'origin' || !state.hasFiles) {
      setImmediate(() => state.hasStarted(sync) || this.#schedule.request())
      state.requireSync(sync)
      return false
    }
    // A push takes moments, and gives a bookmark that needs no sync on any node.
    const writerWaits = ack === 'replica' || (isBookmarked && push.isOpen) || isReadOften(tables)
    if (!writerWaits) {
      const covering = nextTurn().then(() => this.#covered(write, index, sync))
      state.uncovered.add(tables, sync, covering)
      return false
    }
    this.#waiting++
    const isCovered = await this.#covered(write, index, sync)
    this.#waiting--
    if (!isCovered && ack === 'replica') state.requireSync(sync)
    else if (!isCovered) state.uncovered.add(tables, sync, Promise.resolve(false))
    return isCovered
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

  /** Whether a pushed frame would show it. One that comes after it was sent is of the log that took it. */
  #isPushable(write: PendingWrite, index: number | undefined): index is number {
    return this.#options.push.isOpen && index !== undefined && index > (write.frame ?? index)
  }

  /** Whether the replica comes to hold a write in time. `sync` is the first to start after its answer. */
  async #covered(write: PendingWrite, index: number | undefined, sync: number): Promise<boolean> {
    const [state, schedule] = [this.#state, this.#schedule]
    const deadline = performance.now() + SYNC_WAIT_MS
    if (this.#isPushable(write, index)) {
      this.#options.push.hurry()
      if (await state.reaches(index, PUSH_WAIT_MS)) return true
    }
    // An index below where the replica stood is from another log.
    if (index !== undefined && index >= (write.frame ?? 0)) {
      const holdsIndex = (): boolean =>
        state.hasSynced(write.nextSync) && (state.frame ?? -1) >= index
      if (state.hasStarted(write.nextSync) && !holdsIndex())
        await schedule.wait(sync - 1, schedule.isRunning ? deadline - performance.now() : 0)
      if (holdsIndex()) return true
    }
    if (!state.hasStarted(sync)) schedule.request()
    await schedule.wait(sync, deadline - performance.now())
    return state.hasSynced(sync)
  }
}
