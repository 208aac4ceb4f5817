import { markOf } from '../ipc/wire.ts'

const USUAL_BYTES = 512 * 1024

/** The rows that a reader has written as bytes since its last reply. They travel beside its text. */
class Output {
  bytes = new Uint8Array(USUAL_BYTES)
  view = new DataView(this.bytes.buffer)
  #length = 0

  get isEmpty(): boolean {
    return this.#length === 0
  }

  /** Makes sure that so many more bytes fit, and gives the index at which they go. */
  makeRoom(more: number): number {
    if (this.#length + more > this.bytes.length) this.#resize(this.#length * 2 + more)
    return this.#length
  }

  /** Keeps what has been written up to `end`, and gives what stands for it in a text. */
  keep(end: number): string {
    const mark = markOf(this.#length, end)
    this.#length = end
    return mark
  }

  /** All that has been kept. */
  take(): Uint8Array {
    const taken = this.bytes.slice(0, this.#length)
    this.#length = 0
    if (this.bytes.length > USUAL_BYTES) this.#resize(USUAL_BYTES)
    return taken
  }

  #resize(size: number): void {
    const bytes = new Uint8Array(size)
    bytes.set(this.bytes.subarray(0, this.#length))
    this.bytes = bytes
    this.view = new DataView(bytes.buffer)
  }
}

export const output = new Output()
