import type { Schedule } from './schedule.ts'

/** How long a write or a bookmark waits for a sync. */
export const SYNC_WAIT_MS = 2000
/** A sync is started this long behind a write, so that it reaches sqld just after the commit. */
const BEHIND_MS = 3
/** The most that a sync is held back for writers to catch it, as a share of the last one's time. */
const MOST_PAUSE = 0.25
/** A write that may still be on its way is looked for again after this long. */
const SECOND_LOOK_MS = 2000

/** How things stood when a write was sent. */
export interface Ticket {
  readonly started: number
  readonly frame: number | undefined
  /** Starts the sync behind the write. */
  readonly timer: Timer | undefined
}

export interface Ledger {
  /** Whether syncs can be expected to end soon, and whether they report a frame. */
  state(): { usable: boolean; reportsFrames: boolean }
  /** Keeps across a restart that the replica lacks an acknowledged write. */
  record(owed: boolean): void
}

/** Knows whether the replica holds every write that this node has acknowledged. */
export class Coverage {
  /** sqld's last frame as of the last good sync. */
  frame: number | undefined
  readonly #schedule: Schedule
  readonly #ledger: Ledger
  readonly #waits: boolean
  /** The sync that must succeed before reads are local again, or 0. */
  #owed: number
  #holds = 0
  /** Acknowledged writes that are waiting for a sync. */
  #waiting = 0

  constructor(schedule: Schedule, ledger: Ledger, ack: 'replica' | 'origin', owed: boolean) {
    this.#schedule = schedule
    this.#ledger = ledger
    this.#waits = ack === 'replica'
    this.#owed = owed ? 1 : 0
  }

  get isOwing(): boolean {
    return this.#owed > 0 || this.#holds > 0
  }

  get isHeld(): boolean {
    return this.#holds > 0
  }

  synced(serial: number, frame: number | undefined, tookMs: number): void {
    this.frame = frame
    // Writers that this sync lets go often write again at once. They would just miss a next one that
    // started now, and wait for two. Each is given a millisecond to commit.
    if (frame !== undefined && this.#waiting > 1) {
      this.#schedule.pause(Math.min(BEHIND_MS + this.#waiting, tookMs * MOST_PAUSE))
    }
    if (this.#owed === 0 || this.#owed > serial) return
    this.#owed = 0
    this.#ledger.record(this.isOwing)
  }

  /** Call as a write is sent, saying whether it looks like one that commits. */
  begin(commits: boolean): Ticket {
    const { usable, reportsFrames } = this.#ledger.state()
    const early = commits && this.#waits && usable && reportsFrames
    const timer = early ? setTimeout(() => this.#schedule.request(), BEHIND_MS) : undefined
    return { started: this.#schedule.started, frame: this.frame, timer }
  }

  /**
   * Call when the origin has acknowledged a write, with its `replication_index` if it gave one.
   * Afterwards no read on this node can miss the write. Says whether the replica holds it.
   */
  async cover(ticket: Ticket, index: number | undefined): Promise<boolean> {
    clearTimeout(ticket.timer)
    this.#waiting++
    try {
      return await this.#cover(ticket, index)
    } finally {
      this.#waiting--
    }
  }

  async #cover(ticket: Ticket, index: number | undefined): Promise<boolean> {
    const schedule = this.#schedule
    const deadline = performance.now() + SYNC_WAIT_MS
    const waits = this.#waits && this.#ledger.state().usable
    const after = schedule.started + 1
    // An index below where the replica stood is from another log.
    if (waits && index !== undefined && index >= (ticket.frame ?? 0)) {
      if (schedule.started > ticket.started && !this.#holdsIndex(ticket, index)) {
        await schedule.wait(after - 1, schedule.isRunning ? SYNC_WAIT_MS : 0)
      }
      if (this.#holdsIndex(ticket, index)) return true
    }
    // Starting a sync takes a moment, which an acknowledgement that does not wait for it can save.
    if (!waits) setImmediate(() => schedule.started < after && schedule.request())
    else if (schedule.started < after) schedule.request()
    if (waits && (await schedule.wait(after, deadline - performance.now()))) return true
    if (schedule.succeeded >= after) return true
    if (this.#owed === 0) this.#ledger.record(true)
    this.#owed = Math.max(this.#owed, after)
    return false
  }

  /**
   * Looks for a write that may have been committed, and resolves when a sync has, or has had its time.
   * Nobody was told that the write happened, so reads are not held back for it.
   */
  uncertain(ticket: Ticket): Promise<boolean> {
    clearTimeout(ticket.timer)
    setTimeout(() => this.#schedule.request(), SECOND_LOOK_MS).unref()
    return this.#schedule.wait(this.#schedule.request(), SYNC_WAIT_MS)
  }

  /** Keeps reads at the origin while a caller is told of writes that cannot be covered yet. */
  hold(): Disposable {
    this.#holds++
    this.#ledger.record(true)
    return {
      [Symbol.dispose]: () => {
        this.#holds--
        this.#ledger.record(this.isOwing)
      },
    }
  }

  #holdsIndex(ticket: Ticket, index: number): boolean {
    return this.#schedule.succeeded > ticket.started && (this.frame ?? -1) >= index
  }
}
