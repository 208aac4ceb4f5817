/** The share of the limit that one caller may hold, and that all who cannot write may hold together. */
const SHARE = 7 / 8
/** How far writes may pass the limit, so that they never wait for reads or transactions. */
const FOR_WRITES = 9 / 8
/** How long the origin keeps a stream that nobody uses, with a margin. */
const EXPIRY_MS = 12_000

export interface Claim {
  readonly owner: string
  readonly mayWrite: boolean
  /** `spare` is a stream that is kept only in case its caller asks for `last_insert_rowid()`. */
  readonly use: 'read' | 'transaction' | 'write' | 'spare'
}

interface Waiter {
  claim: Claim
  admit(): void
}

/**
 * A limited number of connections, shared out between callers. sqld has 128 for all its databases, and
 * once they are taken it refuses every write, whoever sends it.
 */
export class Connections {
  readonly #most: number
  readonly #claims = new Set<Claim>()
  readonly #byOwner = new Map<string, number>()
  #readOnly = 0
  /** The claims of streams that are open between two requests, by the origin's baton. */
  readonly #idle = new Map<string, { claim: Claim; expiry: Timer }>()
  readonly #waiting = new Set<Waiter>()

  constructor(most: number) {
    this.#most = most
  }

  /** Takes a connection if the caller's share allows it. */
  tryTake(claim: Claim): boolean {
    if (!this.#allows(claim)) return false
    this.count(claim)
    return true
  }

  /** As `tryTake`, but it waits its turn. Callers that hold least go first. */
  take(claim: Claim, limitMs: number): boolean | Promise<boolean> {
    if (this.tryTake(claim)) return true
    return new Promise((resolve) => {
      const end = (isTaken: boolean): void => {
        clearTimeout(timer)
        this.#waiting.delete(waiter)
        resolve(isTaken)
      }
      const timer = setTimeout(end, limitMs, false)
      const waiter = { claim, admit: () => end(true) }
      this.#waiting.add(waiter)
    })
  }

  /** Counts a connection that is open already. */
  count(claim: Claim): void {
    this.#claims.add(claim)
    this.#change(claim, 1)
  }

  release(claim: Claim | undefined): void {
    if (!claim || !this.#claims.delete(claim)) return
    this.#change(claim, -1)
    let next: Waiter | undefined
    for (const waiter of this.#waiting) {
      if (next && this.#heldBy(waiter.claim) >= this.#heldBy(next.claim)) continue
      if (this.#allows(waiter.claim)) next = waiter
    }
    if (!next) return
    this.count(next.claim)
    next.admit()
  }

  /** Keeps a claim for a stream's next request, or until the origin will have dropped the stream. */
  keep(claim: Claim, baton: string): void {
    this.release(this.resume(baton))
    const expiry = setTimeout(() => this.release(this.resume(baton)), EXPIRY_MS).unref()
    this.#idle.set(baton, { claim, expiry })
  }

  /** The claim that was kept for a stream, unless its last request went through another node. */
  resume(baton: string): Claim | undefined {
    const kept = this.#idle.get(baton)
    this.#idle.delete(baton)
    clearTimeout(kept?.expiry)
    return kept?.claim
  }

  #allows(claim: Claim): boolean {
    const [all, own] = [this.#claims.size, this.#heldBy(claim)]
    if (claim.use === 'write') return own === 0 || all < Math.ceil(this.#most * FOR_WRITES)
    if (claim.use === 'spare') return all < this.#most * SHARE * SHARE
    return all < this.#most && (claim.mayWrite ? own : this.#readOnly) < this.#most * SHARE
  }

  #heldBy({ owner }: Claim): number {
    return this.#byOwner.get(owner) ?? 0
  }

  #change(claim: Claim, by: number): void {
    const held = this.#heldBy(claim) + by
    if (held > 0) this.#byOwner.set(claim.owner, held)
    else this.#byOwner.delete(claim.owner)
    if (!claim.mayWrite) this.#readOnly += by
  }
}
