import { closeSync, openSync, readSync, rmSync, writeSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** Where job numbers wrap round. Fewer jobs than this may be in flight. */
const MODULUS = 255

/**
 * One byte of a shared file, in which a reader notes the number of the job that it is running. It
 * tells the front which job is slow or has crashed the reader, at no cost to the others.
 */
export class ProgressCell {
  readonly path = join(tmpdir(), `nearside-${crypto.randomUUID()}`)
  readonly #descriptor = openSync(this.path, 'wx+', 0o600)
  readonly #byte = new Uint8Array(1)

  constructor() {
    writeSync(this.#descriptor, this.#byte, 0, 1, 0)
  }

  /** How many jobs after the one with this number the running job is, or -1 if none is running. */
  runningAfter(first: number): number {
    readSync(this.#descriptor, this.#byte, 0, 1, 0)
    const noted = this.#byte[0] ?? 0
    return noted === 0 ? -1 : (noted - encoded(first) + MODULUS) % MODULUS
  }

  /** Removes the file's name. Call once the reader has opened it. */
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

function encoded(job: number | undefined): number {
  return job === undefined ? 0 : (job % MODULUS) + 1
}

export function progressWriter(path: string): (job: number | undefined) => void {
  try {
    const mapped = Bun.mmap(path)
    return (job) => {
      mapped[0] = encoded(job)
    }
  } catch {
    const descriptor = openSync(path, 'r+')
    return (job) => void writeSync(descriptor, Uint8Array.of(encoded(job)), 0, 1, 0)
  }
}
