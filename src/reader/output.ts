import { type RowSlots, SLOT_BYTES } from '../ipc/row-slots.ts'
import { markOf, partMarkOf } from '../ipc/wire.ts'

const NOTHING = Buffer.alloc(0)
/** A few rows cost less as part of the text. */
const MOST_INLINE_BYTES = 2048
const UTF8 = new TextEncoder()

/** How much an output held at some time. */
interface Extent {
  length: number
  parts: number
}

/** The rows that a reader has written as bytes since its last reply. They travel beside its text. */
class Output {
  slots: RowSlots | undefined
  bytes: Buffer = NOTHING
  view = new DataView(NOTHING.buffer as ArrayBufferLike)
  /** Rows that go ahead of the reply, a message each. */
  readonly parts: Uint8Array[] = []
  /** The shared slot that `bytes` is, or -1. */
  #slot = -1
  #length = 0

  get isEmpty(): boolean {
    return this.#length === 0
  }

  /** Whether it should be sent before more is added, which might not fit a slot. */
  get isFilling(): boolean {
    return this.#length > SLOT_BYTES / 2 || this.parts.length > 0
  }

  get extent(): Extent {
    return { length: this.#length, parts: this.parts.length }
  }

  /** Makes sure that so many more bytes fit, and gives the index at which they go. */
  makeRoom(more: number): number {
    const free =
      this.isEmpty && this.#slot < 0 && more <= SLOT_BYTES ? (this.slots?.free ?? -1) : -1
    if (this.slots && free >= 0) this.#moveTo(this.slots.bytesOf(free), free)
    else if (this.#length + more > this.bytes.length)
      this.#moveTo(Buffer.allocUnsafeSlow(this.#length * 2 + more), -1)
    return this.#length
  }

  /** Keeps what has been written up to `end`, and gives what stands for it in a text. */
  keep(end: number): string {
    if (end - this.#length <= MOST_INLINE_BYTES)
      return this.bytes.toString('utf8', this.#length, end)
    const mark = markOf(this.#length, end)
    this.#length = end
    return mark
  }

  /** Keeps rows as a part, and gives what stands for them. A whole result would be copied four times. */
  keepAsPart(rows: string): string {
    return partMarkOf(this.parts.push(UTF8.encode(rows)) - 1)
  }

  /** Lets go of the rows that have been added, when no text is left that stands for them. */
  shrinkTo({ length, parts }: Extent): void {
    this.#length = length
    this.parts.length = parts
  }

  /** All that has been kept in `bytes`, or the slot that has it. */
  take(): Uint8Array | number {
    const taken =
      this.#slot >= 0 ? this.#slot : new Uint8Array(this.bytes.subarray(0, this.#length))
    if (this.#slot >= 0) this.slots?.setLent(this.#slot, true)
    this.#length = 0
    this.#moveTo(NOTHING, -1)
    return taken
  }

  #moveTo(bytes: Buffer, slot: number): void {
    bytes.set(this.bytes.subarray(0, this.#length))
    this.bytes = bytes
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
    this.#slot = slot
  }
}

export const output = new Output()
