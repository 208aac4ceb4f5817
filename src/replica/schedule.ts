import type { ReplicaState } from './state.ts'

const BACKOFF = { firstMs: 100, longestMs: 5000 }
/** Nobody waits for a retry that is further off than this, and `wake` brings none nearer. */
const SOON_MS = 250

/** Sync traffic is metered, so a download that was in vain puts the retry off in proportion. */
const WASTE = { bytesPerMs: 10_000, longestMs: 300_000 }

export interface WastedDownload {
  readonly wastedBytes: number
}

interface Waiter {
  serial: number
  settle(succeeded: boolean): void
}

/** Decides when one replica syncs: on its interval and on request, one at a time, with at most one waiting. */
export class Schedule {
  readonly #state: ReplicaState
  readonly #sync: (serial: number) => Promise<void>
  readonly #intervalMs: number
  readonly #waiters = new Set<Waiter>()
  #running: Promise<void> | undefined
  #wanted = false
  #timer: Timer | undefined
  #retryAt = 0
  #pausedUntil = 0
  #hintedAt = Number.NEGATIVE_INFINITY
  #hintTimer: Timer | undefined
  #closed = false

  /** `sync` reports its outcome to the state. */
  constructor(state: ReplicaState, sync: (serial: number) => Promise<void>, intervalMs: number) {
    this.#state = state
    this.#sync = sync
    this.#intervalMs = intervalMs
  }

  get isRunning(): boolean {
    return this.#running !== undefined
  }

  /** Asks for a sync that starts after now, and gives its number. */
  request(): number {
    const serial = this.#state.nextSync
    this.#wanted = true
    if (!this.#running && this.#state.failures === 0) this.#startAfterPause()
    return serial
  }

  /** No sync that is asked for starts within this time. */
  pause(ms: number): void {
    this.#pausedUntil = performance.now() + ms
  }

  /** As `request`, but at most once in `debounceMs`. The last hint is never dropped. */
  hint(debounceMs: number): void {
    if (this.#hintTimer) return
    const fire = (): void => {
      this.#hintTimer = undefined
      this.#hintedAt = performance.now()
      this.request()
    }
    const delay = this.#hintedAt + debounceMs - performance.now()
    if (delay > 0) this.#hintTimer = setTimeout(fire, delay)
    else fire()
  }

  /** There is reason to think that a retry would succeed. */
  wake(): void {
    if (!this.#running && this.#retryAt - performance.now() > SOON_MS) this.#startIn(SOON_MS)
  }

  /** Whether that sync, or a later one, succeeds within the time. False as soon as one fails. */
  wait(serial: number, limitMs: number): Promise<boolean> {
    if (this.#state.hasSynced(serial)) return Promise.resolve(true)
    const backingOff = !this.#running && this.#retryAt - performance.now() > SOON_MS
    if (backingOff || this.#closed || limitMs <= 0) return Promise.resolve(false)
    return new Promise((resolve) => {
      const settle = (succeeded: boolean): void => {
        clearTimeout(timer)
        this.#waiters.delete(waiter)
        resolve(succeeded)
      }
      const waiter = { serial, settle }
      const timer = setTimeout(settle, limitMs, false)
      this.#waiters.add(waiter)
    })
  }

  /** Resolves when the running sync has ended. */
  async close(): Promise<void> {
    this.#closed = true
    clearTimeout(this.#timer)
    clearTimeout(this.#hintTimer)
    for (const waiter of this.#waiters) waiter.settle(false)
    await this.#running
  }

  #start(): void {
    if (this.#closed) return
    clearTimeout(this.#timer)
    this.#wanted = false
    this.#retryAt = 0
    const serial = this.#state.syncStarted()
    const began = performance.now()
    this.#running = this.#sync(serial).then(
      () => this.#ended(serial, true, began),
      (error: Partial<WastedDownload>) => this.#ended(serial, false, began, error.wastedBytes),
    )
  }

  #ended(serial: number, succeeded: boolean, began: number, wastedBytes = 0): void {
    this.#running = undefined
    for (const waiter of this.#waiters) if (waiter.serial <= serial) waiter.settle(succeeded)
    if (!succeeded) {
      const backoff = Math.min(BACKOFF.firstMs * 2 ** (this.#state.failures - 1), BACKOFF.longestMs)
      const penalty = Math.min(
        (wastedBytes * this.#state.failures) / WASTE.bytesPerMs,
        WASTE.longestMs,
      )
      // Spread out, so that a fleet does not meet a returning origin all at once.
      this.#startIn(Math.max(backoff, penalty) * (0.75 + Math.random() / 4))
    } else if (this.#wanted) {
      this.#startAfterPause()
    } else {
      this.#startIn(began + this.#intervalMs - performance.now())
    }
  }

  #startAfterPause(): void {
    const delay = this.#pausedUntil - performance.now()
    if (delay > 0) this.#startIn(delay)
    else this.#start()
  }

  #startIn(delayMs: number): void {
    if (this.#closed) return
    clearTimeout(this.#timer)
    if (this.#state.failures > 0) this.#retryAt = performance.now() + delayMs
    this.#timer = setTimeout(() => this.#start(), Math.max(delayMs, 1))
  }
}
