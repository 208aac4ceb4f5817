import { LRUCache } from 'lru-cache'
import type { Outcome } from './messages.ts'

const SIGHTINGS = 1024
/** A result may take this share of the cache. */
const LARGEST_SHARE = 1 / 32
const ENTRY_OVERHEAD = 200

/** Results of reads, for all of a node's replicas. A key names one state of one replica's files. */
export class ResultCache {
  hits = 0
  readonly #entries: LRUCache<string, Outcome> | undefined
  /** Hashes of keys seen lately. Only a key that comes again is kept, so one-off reads evict nothing. */
  readonly #sightings = new Uint32Array(SIGHTINGS)

  constructor(bytes: number) {
    if (bytes === 0) return
    this.#entries = new LRUCache({
      maxSize: bytes,
      maxEntrySize: Math.ceil(bytes * LARGEST_SHARE),
      sizeCalculation: ({ results = [], entries = '' }, key) =>
        results.reduce(
          (size: number, result) => size + (result as string).length,
          key.length + entries.length + ENTRY_OVERHEAD,
        ),
    })
  }

  get(key: string): Outcome | undefined {
    const outcome = this.#entries?.get(key)
    if (outcome) this.hits++
    return outcome
  }

  offer(key: string, outcome: Outcome): void {
    if (!this.#entries || outcome.doubt || outcome.volatile || outcome.more) return
    const hash = Bun.hash.xxHash32(key)
    if (this.#sightings[hash % SIGHTINGS] === hash) this.#entries.set(key, outcome)
    else this.#sightings[hash % SIGHTINGS] = hash
  }
}
