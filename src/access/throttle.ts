import { LRUCache } from 'lru-cache'
import { AuthError } from './caller.ts'

const FREE_FAILURES = 10
const GAP = { firstMs: 25, longestMs: 1000 }
const LONGEST_WAIT_MS = 5000
const FORGIVEN_MS = 60_000
const MOST_PROVEN = 1000

interface FailureRecord {
  failures: number
  /** When the address may next make an attempt. */
  nextAt: number
  /** Credentials that have since worked from it. Many callers may share one address. */
  proven: Set<string>
}

/** Slows guessing. After a few failures an address's attempts take turns, ever further apart. */
export class Throttle {
  readonly #addresses = new LRUCache<string, FailureRecord>({
    max: 10_000,
    ttl: FORGIVEN_MS,
    ttlAutopurge: true,
  })

  /** Whether no address has failed lately, so that no request needs its address looked up. */
  get isQuiet(): boolean {
    return this.#addresses.size === 0
  }

  /**
   * Waits for this address's turn. Right credentials wait too, or a guesser would only have to
   * listen for a quick answer.
   */
  async turn(address: string, credential: string): Promise<void> {
    const record = this.#addresses.get(address)
    if (!record || record.failures < FREE_FAILURES || record.proven.has(credential)) return
    const now = performance.now()
    if (record.nextAt - now > LONGEST_WAIT_MS) {
      throw new AuthError('throttled', 'Too many failed attempts have come from this address')
    }
    const gap = Math.min(GAP.firstMs * 2 ** (record.failures - FREE_FAILURES), GAP.longestMs)
    record.nextAt = Math.max(record.nextAt, now) + gap
    await Bun.sleep(record.nextAt - now)
  }

  succeeded(address: string, credential: string): void {
    const proven = this.#addresses.peek(address)?.proven
    if (proven && proven.size < MOST_PROVEN) proven.add(credential)
  }

  failed(address: string): void {
    const record = this.#addresses.get(address) ?? { failures: 0, nextAt: 0, proven: new Set() }
    record.failures++
    this.#addresses.delete(address)
    this.#addresses.set(address, record)
  }
}
