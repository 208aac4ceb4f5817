import { PREFIX_BYTES } from './sqld-messages.ts'

const TRAILERS = 0x80
const FRAME_HEADER = 24
/** In a frame's header: the database's size in pages, which only a commit has. */
const SIZE_AFTER = 20

export interface FrameHeader {
  frame: number
  checksum: bigint
  isCommit: boolean
  /** Where it starts in the chunk. Negative if it started in the one before. */
  offset: number
}

function varintAt(bytes: Uint8Array, start: number): [value: number, end: number] | undefined {
  let value = 0
  for (let at = start; at < bytes.length; at++) {
    const byte = bytes[at] as number
    value += (byte & 0x7f) * 128 ** (at - start)
    if (byte < 0x80) return [value, at + 1]
  }
  return undefined
}

/**
 * Finds the header of each frame in a response, chunk by chunk. A batch is one message of many
 * `Frame`s, and may be as large as the database. A snapshot is many messages of one.
 */
export class FrameScanner {
  readonly #batched: boolean
  #pending: Buffer = Buffer.alloc(0)
  #skip = 0
  /** Bytes left in the current message. */
  #left = 0

  constructor(kind: 'batch' | 'snapshot') {
    this.#batched = kind === 'batch'
  }

  scan(chunk: Uint8Array): FrameHeader[] {
    const headers: FrameHeader[] = []
    const fresh = Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length)
    const bytes = this.#pending.length > 0 ? Buffer.concat([this.#pending, fresh]) : fresh
    let at = this.#skip
    while (at < bytes.length) {
      if (this.#left === 0) {
        if (at + PREFIX_BYTES > bytes.length) break
        const length = bytes.readUInt32BE(at + 1)
        if (bytes[at] === TRAILERS) at += length
        else this.#left = length
        at += PREFIX_BYTES
        continue
      }
      // Both a batch's frames and a frame's data are field 1, and so come first.
      const outer = this.#batched ? varintAt(bytes, at + 1) : ([this.#left, at] as const)
      const data = outer && varintAt(bytes, outer[1] + 1)?.[1]
      if (!outer || data === undefined || data + FRAME_HEADER > bytes.length) break
      headers.push({
        frame: Number(bytes.readBigUInt64LE(data)),
        checksum: bytes.readBigUInt64LE(data + 8),
        isCommit: bytes.readUInt32LE(data + SIZE_AFTER) !== 0,
        offset: data - this.#pending.length,
      })
      const end = outer[1] + outer[0]
      this.#left -= end - at
      at = end
    }
    this.#skip = Math.max(at - bytes.length, 0)
    this.#pending = Buffer.from(bytes.subarray(at))
    return headers
  }
}

/**
 * Makes one transaction of those that end in this chunk. The addon opens a new connection for each,
 * which costs more than its frames do, and readers need only see the last.
 */
export function mergeTransactions(chunk: Uint8Array, commits: FrameHeader[]): void {
  for (const { offset } of commits.slice(0, -1)) {
    if (offset >= 0) chunk.fill(0, offset + SIZE_AFTER, offset + FRAME_HEADER)
  }
}
