import type { RowRing } from '../ipc/row-ring.ts'
import { markOf, partMarkOf } from '../ipc/wire.ts'

/** A few rows cost less as part of the text. */
const MOST_INLINE_BYTES = 2048
/** Rows that the ring has no room for go as text up to this size, and else as a part. */
const SPARE_BYTES = 128 * 1024
const UTF8 = new TextEncoder()

/** Memory that rows are written into. */
export interface Room {
  readonly bytes: Buffer
  readonly view: DataView
}

/** How much an output held at some time. */
interface Extent {
  written: number
  parts: number
}

function roomOf(length: number): Room {
  const bytes = Buffer.allocUnsafeSlow(length)
  return { bytes, view: new DataView(bytes.buffer) }
}

/** The rows that a reader writes as bytes. They travel beside the text of its next reply. */
class Output {
  ring: RowRing | undefined
  /** Rows that go ahead of the reply, a message each. */
  readonly parts: Uint8Array[] = []
  readonly #spare = roomOf(SPARE_BYTES)

  get extent(): Extent {
    return { written: this.ring?.written ?? 0, parts: this.parts.length }
  }

  /** Where at most so many bytes of rows can be written, and from which index. */
  makeRoom(length: number): { room: Room; start: number } {
    const start = length > MOST_INLINE_BYTES ? (this.ring?.roomFor(length) ?? -1) : -1
    if (this.ring && start >= 0) return { room: this.ring, start }
    return { room: length <= SPARE_BYTES ? this.#spare : roomOf(length), start: 0 }
  }

  /** Keeps what has been written into the last room, and gives it as text or what stands for it in one. */
  keep(room: Room, start: number, end: number): string {
    if (room === this.#spare || end - start <= MOST_INLINE_BYTES)
      return room.bytes.toString('utf8', start, end)
    // A message takes the whole buffer of a view with it.
    if (room !== this.ring) return this.#keepPart(new Uint8Array(room.bytes.subarray(start, end)))
    this.ring.keep(start, end)
    return markOf(start, end)
  }

  /** Keeps rows as a part, and gives what stands for them. A whole result would be copied four times. */
  keepAsPart(rows: string): string {
    return this.#keepPart(UTF8.encode(rows))
  }

  /** Lets go of the rows that have been added, when no text is left that stands for them. */
  shrinkTo({ written, parts }: Extent): void {
    if (this.ring) this.ring.written = written
    this.parts.length = parts
  }

  #keepPart(rows: Uint8Array): string {
    return partMarkOf(this.parts.push(rows) - 1)
  }
}

export const output = new Output()
