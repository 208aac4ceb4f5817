import type { Slots } from '../slots.ts'
import type { Pulled } from './requests.ts'

/** The most frames that Turso Cloud gives for one request. */
export const RANGE_FRAMES = 128
/** The most ranges of one database that are on their way at once. */
export const MOST_RANGES = 16

export interface Range {
  from: number
  count: number
  /** It was asked for before the frames ahead of it had come, so its answer may be out of date. */
  isAhead: boolean
  pulled: Promise<Pulled>
}

/** The ranges of one generation that have been asked for, in order. */
export class Ranges implements Disposable {
  /** How many frames each asks for. */
  size = RANGE_FRAMES
  readonly #pull: (from: number, count: number) => Promise<Pulled>
  readonly #slots: Slots
  readonly #queue: (Range & { release?: () => void })[] = []

  /** Each range but the first takes one of `slots`, which bounds a node's memory and connections. */
  constructor(pull: (from: number, count: number) => Promise<Pulled>, slots: Slots) {
    this.#pull = pull
    this.#slots = slots
  }

  /** Whether the range that starts at this frame has been asked for. */
  has(from: number): boolean {
    return this.#queue[0]?.from === from
  }

  /** Asks for the range at `next`, and for those after it up to frame `last`, `width` in all. */
  ask(next: number, last: number, width: number): void {
    const queue = this.#queue
    if (!this.has(next))
      queue.unshift(this.#range(next, Math.min((queue[0]?.from ?? Infinity) - next, this.size)))
    for (let tail = queue.at(-1); tail && queue.length < width; tail = queue.at(-1)) {
      const from = tail.from + tail.count
      const release = from <= last && this.#slots.take()
      if (!release) break
      queue.push({ ...this.#range(from, this.size), isAhead: true, release })
    }
  }

  /** Takes the first range, which `ask` has made sure of. */
  shift(): Range {
    const range = this.#queue.shift()
    if (!range) throw new Error('no range has been asked for')
    range.release?.()
    return range
  }

  [Symbol.dispose](): void {
    while (this.#queue.length > 0) this.shift()
  }

  #range(from: number, count: number): Range {
    const pulled = this.#pull(from, count)
    // Its failure counts only if it is still needed when its turn comes.
    pulled.catch(() => {})
    return { from, count, isAhead: false, pulled }
  }
}
