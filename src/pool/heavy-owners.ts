import { LRUCache } from 'lru-cache'

/** How long an owner counts as heavy after a slow read, and how long others count as present after any. */
const HEAVY_MS = 10_000
const PRESENT_MS = 2000

/**
 * The owners whose reads have been slow lately. While others are reading too, one reader is kept from
 * them, or they would occupy each new one before the next had started.
 */
export class HeavyOwners {
  readonly #heavy = new LRUCache<string, true>({ max: 1000, ttl: HEAVY_MS, ttlAutopurge: true })
  #lightReadAt = Number.NEGATIVE_INFINITY
  /** The owner of the last read, and when a different one last took over from another. */
  #lastOwner: string | undefined
  #changedAt = Number.NEGATIVE_INFINITY

  add(owner: string): void {
    // Those that it has been sharing the readers with count as present from the start.
    if (this.#heavy.size === 0) this.#lightReadAt = this.#changedAt
    this.#heavy.set(owner, true)
  }

  has(owner: string): boolean {
    return this.#heavy.has(owner)
  }

  /** Call for each read of a caller's. */
  noteRead(owner: string, now: number): void {
    if (this.#heavy.size > 0 && !this.has(owner)) this.#lightReadAt = now
    if (owner !== (this.#lastOwner ?? owner)) this.#changedAt = now
    this.#lastOwner = owner
  }

  /** Whether several owners have been reading lately. */
  get areReadersShared(): boolean {
    return performance.now() - this.#changedAt < PRESENT_MS
  }

  get areKeptApart(): boolean {
    return this.#heavy.size > 0 && performance.now() - this.#lightReadAt < PRESENT_MS
  }
}
