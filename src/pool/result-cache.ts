import { LRUCache } from 'lru-cache'
import { AdmissionFilter } from '../admission-filter.ts'
import { detached, sizeOf } from '../hrana/pieces.ts'
import type { Json } from '../hrana/types.ts'
import type { Outcome } from '../ipc/messages.ts'

/** The largest share of the cache that one result may take. */
const LARGEST_SHARE = 1 / 32
const ENTRY_OVERHEAD = 200

/**
 * Results of reads, for all of a node's replicas. A key includes the version of one replica's
 * content.
 */
export class ResultCache {
  hits = 0
  readonly #entries: LRUCache<string, Outcome> | undefined
  readonly #admission = new AdmissionFilter(3)

  constructor(bytes: number) {
    if (bytes === 0) return
    this.#entries = new LRUCache({
      maxSize: bytes,
      maxEntrySize: Math.ceil(bytes * LARGEST_SHARE),
      sizeCalculation: ({ results = [], entries = '' }, key) =>
        results.reduce(
          (size: number, result) => size + sizeOf(result as Json),
          key.length + sizeOf(entries) + ENTRY_OVERHEAD,
        ),
    })
  }

  get(key: string): Outcome | undefined {
    const outcome = this.#entries?.get(key)
    if (outcome) this.hits++
    return outcome
  }

  offer(key: string, outcome: Outcome): void {
    if (!this.#entries || outcome.fallback || outcome.volatile || outcome.more) return
    if (!this.#admission.admits(key)) return
    const { results, entries } = outcome
    this.#entries.set(key, {
      results: results?.map((result) => detached(result as Json)),
      entries: entries && detached(entries),
    })
  }
}
