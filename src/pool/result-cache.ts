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
  #endOfTurn: Promise<void> | undefined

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

  /**
   * A cached result comes at the end of this turn of the event loop. Answering a turn's requests together
   * takes a third less time than answering each between the reading of two others.
   */
  get(key: string): Promise<Outcome> | undefined {
    const outcome = this.#entries?.get(key)
    if (!outcome) return undefined
    this.hits++
    this.#endOfTurn ??= new Promise((resolve) =>
      setImmediate(() => {
        this.#endOfTurn = undefined
        resolve()
      }),
    )
    return this.#endOfTurn.then(() => outcome)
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
