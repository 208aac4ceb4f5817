import { closeSync, openSync, rmSync, writeFileSync } from 'node:fs'

/** A power of two, so that positions can wrap round as 32-bit integers. */
export const RING_BYTES = 1024 * 1024
/** Holds the position up to which the front has given the ring back. */
const HEAD_BYTES = 64
/** Linux's folder in memory. Anywhere else, the rows of an encrypted replica could reach a disk. */
const IN_MEMORY = '/dev/shm'

/**
 * Memory that a reader shares with the front, in which rows cross without a copy. A position counts all
 * bytes that the reader has passed. It writes on from its own, and names it in each reply. The front gives
 * the ring back up to there once the reply's rows have been sent.
 */
export class RowRing {
  readonly bytes: Buffer
  readonly view: DataView
  /** The reader's position. */
  written = 0
  readonly #released: Int32Array

  constructor({ buffer, byteOffset }: Uint8Array) {
    this.#released = new Int32Array(buffer, byteOffset, 1)
    this.bytes = Buffer.from(buffer, byteOffset + HEAD_BYTES, RING_BYTES)
    this.view = new DataView(buffer, byteOffset + HEAD_BYTES, RING_BYTES)
  }

  static open(path: string): RowRing | undefined {
    try {
      return new RowRing(Bun.mmap(path))
    } catch {
      return undefined
    }
  }

  /** The index from which the reader may write so many bytes in one piece, or -1. */
  roomFor(length: number): number {
    const next = this.written & (RING_BYTES - 1)
    const skipped = next + length <= RING_BYTES ? 0 : RING_BYTES - next
    const lent = (this.written - Atomics.load(this.#released, 0)) | 0
    if (lent + skipped + length > RING_BYTES) return -1
    return skipped > 0 ? 0 : next
  }

  /** Moves the reader past bytes that it has written where `roomFor` said. */
  keep(start: number, end: number): void {
    const skipped = (start - this.written) & (RING_BYTES - 1)
    this.written = (this.written + skipped + end - start) | 0
  }

  /** Lets the reader write again over all that lies before this position. */
  release(position: number): void {
    Atomics.store(this.#released, 0, position)
  }
}

/** The file behind one reader's ring. It has no name, so that nothing is left after a crash. */
export class RingFile {
  /** Empty where memory cannot be shared. */
  readonly path: string = ''
  #descriptor: number | undefined

  constructor() {
    const name = `${IN_MEMORY}/nearside-${crypto.randomUUID()}`
    try {
      this.#descriptor = openSync(name, 'wx+', 0o600)
      rmSync(name)
      // A page that a full folder cannot back would end whichever process first touches it.
      writeFileSync(this.#descriptor, new Uint8Array(HEAD_BYTES + RING_BYTES))
      this.path = `/proc/${process.pid}/fd/${this.#descriptor}`
    } catch {
      this.close()
    }
  }

  /** Call once both sides have mapped it. */
  close(): void {
    if (this.#descriptor !== undefined) closeSync(this.#descriptor)
    this.#descriptor = undefined
  }
}
