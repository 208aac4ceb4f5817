import type { Outcome } from '../ipc/messages.ts'

/** About how many of the latest reads count. */
const REMEMBERED_READS = 512

/**
 * How many readers work at once. The front has a core to itself while reads are quick, since more readers
 * would only make the batches smaller. Costly reads leave it mostly idle, so a reader then shares its core.
 */
export class CoreShare {
  readonly #cores: number
  #costlyShare = 0

  constructor(cores: number) {
    this.#cores = cores
  }

  /** The number that leaves the front its core. */
  get least(): number {
    return Math.max(this.#cores - 1, 1)
  }

  get readers(): number {
    return this.#costlyShare > 0.5 ? this.#cores : this.least
  }

  note({ costly }: Outcome): void {
    this.#costlyShare += ((costly ? 1 : 0) - this.#costlyShare) / REMEMBERED_READS
  }
}
