import { NearsideError } from '../errors.ts'

/** The share of the limit that one caller may hold, and that all who cannot write may hold together. */
const SHARE = 0.75

/**
 * Counts the origin's connections that sockets keep open on one database. sqld has 128, and once they
 * are taken it refuses every write, whoever sends it.
 */
export class HeldStreams {
  readonly #most: number
  readonly #holders = new Set<{ owner: string; mayWrite: boolean }>()

  constructor(most: number) {
    this.#most = most
  }

  /** Takes a connection, and gives the function that returns it. Throws if the caller has had its share. */
  take(owner: string, mayWrite: boolean): () => void {
    const rivals = [...this.#holders].filter(
      (each) => each.owner === owner || (!mayWrite && !each.mayWrite),
    )
    if (this.#holders.size >= this.#most || rivals.length >= Math.ceil(this.#most * SHARE)) {
      const message = 'Too many transactions are open on this database. Nothing ran.'
      throw new NearsideError('TOO_MANY_TRANSACTIONS', 429, message)
    }
    const holder = { owner, mayWrite }
    this.#holders.add(holder)
    return () => void this.#holders.delete(holder)
  }
}
