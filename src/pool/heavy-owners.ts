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

  add(owner: string): void {
    this.#heavy.set(owner, true)
  }

  has(owner: string): boolean {
    return this.#heavy.has(owner)
  }

  /** Call for each read of a caller's. */
  noteRead(owner: string, now: number): void {
    if (this.#heavy.size > 0 && !this.has(owner)) this.#lightReadAt = now
  }

  get areKeptApart(): boolean {
    return this.#heavy.size > 0 && performance.now() - this.#lightReadAt < PRESENT_MS
  }
}
