/** A seeded source of choices. */
export class Random {
  readonly #seed: string
  #drawn = 0

  constructor(seed: string) {
    this.#seed = seed
  }

  /** A whole number from 0 up to, but not including, `bound`. */
  below(bound: number): number {
    return Number(Bun.hash.wyhash(`${this.#seed} ${this.#drawn++}`) % BigInt(bound))
  }

  pick<T>(options: readonly T[]): T {
    return options[this.below(options.length)] as T
  }
}
