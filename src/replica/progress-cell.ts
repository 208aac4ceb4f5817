import { closeSync, openSync, readSync, rmSync, writeSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/**
 * One byte of a shared file, in which a reader notes the job of its batch that it is running. It
 * tells the front which job is slow or has crashed the reader, at no cost to the others.
 */
export class ProgressCell {
  readonly path = join(tmpdir(), `nearside-${crypto.randomUUID()}`)
  readonly #descriptor = openSync(this.path, 'wx+', 0o600)
  readonly #byte = new Uint8Array(1)

  constructor() {
    writeSync(this.#descriptor, this.#byte, 0, 1, 0)
  }

  /** The index of the running job, or -1 between batches. */
  read(): number {
    readSync(this.#descriptor, this.#byte, 0, 1, 0)
    return (this.#byte[0] ?? 0) - 1
  }

  /** Call once the reader has opened it. */
  unlink(): void {
    try {
      rmSync(this.path, { force: true })
    } catch {
      // Windows keeps an open file until `close`.
    }
  }

  close(): void {
    closeSync(this.#descriptor)
    this.unlink()
  }
}

export function progressWriter(path: string): (index: number) => void {
  try {
    const mapped = Bun.mmap(path)
    return (index) => {
      mapped[0] = index + 1
    }
  } catch {
    const descriptor = openSync(path, 'r+')
    return (index) => void writeSync(descriptor, Uint8Array.of(index + 1), 0, 1, 0)
  }
}
