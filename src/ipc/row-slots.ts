import { closeSync, openSync, rmSync, writeFileSync } from 'node:fs'

/**
 * Memory that a reader shares with the front, in which rows cross without a copy. The reader fills a free
 * slot and names it in a reply, and the front frees it again. Where there is none, rows go in the reply.
 */

const SLOTS = 3
export const SLOT_BYTES = 384 * 1024
/** A byte for each slot, which is set while the front has it. */
const FLAGS_BYTES = 64
/** Linux's folder in memory. Anywhere else, the rows of an encrypted replica could reach a disk. */
const IN_MEMORY = '/dev/shm'

export class RowSlots {
  readonly #flags: Uint8Array
  readonly #slots: Buffer[]

  private constructor(mapped: Uint8Array) {
    this.#flags = mapped
    this.#slots = Array.from({ length: SLOTS }, (_, slot) =>
      Buffer.from(mapped.buffer, mapped.byteOffset + FLAGS_BYTES + slot * SLOT_BYTES, SLOT_BYTES),
    )
  }

  static open(path: string): RowSlots | undefined {
    try {
      return new RowSlots(Bun.mmap(path))
    } catch {
      return undefined
    }
  }

  /** A slot that the reader may fill, or -1. */
  get free(): number {
    return this.#slots.findIndex((_, slot) => Atomics.load(this.#flags, slot) === 0)
  }

  bytesOf(slot: number): Buffer {
    return this.#slots[slot] as Buffer
  }

  setLent(slot: number, isLent: boolean): void {
    Atomics.store(this.#flags, slot, Number(isLent))
  }
}

/** The file behind one reader's slots. It has no name, so that nothing is left after a crash. */
export class SlotFile {
  /** Empty where memory cannot be shared. */
  readonly path: string = ''
  #descriptor: number | undefined

  constructor() {
    const name = `${IN_MEMORY}/nearside-${crypto.randomUUID()}`
    try {
      this.#descriptor = openSync(name, 'wx+', 0o600)
      rmSync(name)
      // A page that a full folder cannot back would end whichever process first touches it.
      writeFileSync(this.#descriptor, new Uint8Array(FLAGS_BYTES + SLOTS * SLOT_BYTES))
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
