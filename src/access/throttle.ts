import { LRUCache } from 'lru-cache'
import { Refusal } from './caller.ts'

const FREE_FAILURES = 10
const GAP = { firstMs: 25, longestMs: 1000 }
const LONGEST_WAIT_MS = 5000
const FORGIVEN_MS = 60_000
const MOST_PROVEN = 1000

interface Standing {
  failures: number
  /** When the address may next make an attempt. */
  nextAt: number
  /** Credentials that have since worked from it. Many callers may share one address. */
  proven: Set<string>
}

/** Slows guessing. After a few failures an address's attempts take turns, ever further apart. */
export class Throttle {
  readonly #addresses = new LRUCache<string, Standing>({
    max: 10_000,
    ttl: FORGIVEN_MS,
    ttlAutopurge: true,
  })

  /** While this holds, no request needs its address looked up. */
  get isQuiet(): boolean {
    return this.#addresses.size === 0
  }

  /** Right credentials wait too, or a guesser would only have to listen for a quick answer. */
  async turn(address: string, credential: string): Promise<void> {
    const standing = this.#addresses.get(address)
    if (!standing || standing.failures < FREE_FAILURES || standing.proven.has(credential)) return
    const now = performance.now()
    if (standing.nextAt - now > LONGEST_WAIT_MS) {
      throw new Refusal('throttled', 'Too many failed attempts have come from this address')
    }
    const gap = Math.min(GAP.firstMs * 2 ** (standing.failures - FREE_FAILURES), GAP.longestMs)
    standing.nextAt = Math.max(standing.nextAt, now) + gap
    await Bun.sleep(standing.nextAt - now)
  }

  succeeded(address: string, credential: string): void {
    const proven = this.#addresses.peek(address)?.proven
    if (proven && proven.size < MOST_PROVEN) proven.add(credential)
  }

  failed(address: string): void {
    const standing = this.#addresses.get(address) ?? { failures: 0, nextAt: 0, proven: new Set() }
    standing.failures++
    this.#addresses.delete(address)
    this.#addresses.set(address, standing)
  }
}
