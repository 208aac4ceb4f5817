import { processorTime } from '../processor-time.ts'

/** Below this many times the front's own time, one more reader gains little, and takes 30 MB. */
const COSTLY_RATIO = 1.8
/** A period in which readers used fewer microseconds says too little. */
const LEAST_SPENT = 100_000

/**
 * How many readers work at once. The front has a core to itself while reads are quick, since more readers
 * would only make the batches smaller. Costly reads leave it mostly idle, so a reader then shares its core.
 * Cost is measured against the front's processor time, so that a slow or busy machine decides the same.
 */
export class CoreShare {
  /** The number that leaves the front its core. */
  readonly least: number
  readonly #cores: number
  readonly #frontTime: () => number
  #period: { readers: number; frontFrom: number }
  readonly #recent = { readers: 0, front: 0 }

  constructor(cores: number, frontTime: () => number = processorTime) {
    this.#cores = cores
    this.#frontTime = frontTime
    this.least = Math.max(cores - 1, 1)
    this.#period = { readers: 0, frontFrom: frontTime() }
  }

  get readers(): number {
    return this.#recent.readers > COSTLY_RATIO * this.#recent.front ? this.#cores : this.least
  }

  /** Counts processor time that a reader has used for ordinary reads. */
  noteSpent(microseconds: number): void {
    this.#period.readers += microseconds
  }

  /** Ends a period. Each counts twice as much as the one before. */
  review(): void {
    const { readers, frontFrom } = this.#period
    const frontTo = this.#frontTime()
    this.#period = { readers: 0, frontFrom: frontTo }
    if (readers < LEAST_SPENT) return
    const recent = this.#recent
    recent.readers = recent.readers / 2 + readers
    recent.front = recent.front / 2 + frontTo - frontFrom
  }
}
