import { messageOf } from '../errors.ts'
import type { Log } from '../observe/log.ts'
import { type ReaderEvents, ReaderProcess } from './reader-process.ts'

/** Between attempts, while readers fail to start. */
const RESPAWN_MS = 500
/** A reader beyond the usual number ends after this long without work. */
const SPARE_IDLE_MS = 10_000

/** Keeps `size` readers free of slow work, starting and ending processes as needed. */
export class Readers {
  all: ReaderProcess[] = []
  /** Readers that died, or were killed over a query. */
  restarts = 0
  readonly #size: number
  readonly #start: () => ReaderProcess
  readonly #log: Log
  #failedAt = Number.NEGATIVE_INFINITY
  #closed = false

  constructor(size: number, responseBytes: number, events: ReaderEvents, log: Log) {
    this.#size = size
    this.#start = () => new ReaderProcess(responseBytes, events)
    this.#log = log
  }

  get hogged(): ReaderProcess[] {
    return this.all.filter((reader) => reader.hog)
  }

  /** No reader is ready, and the last one failed to start. */
  get failing(): boolean {
    if (this.#closed) return true
    return performance.now() - this.#failedAt < RESPAWN_MS && !this.all.some(({ ready }) => ready)
  }

  /** Starts what is missing, up to `most` in all, and ends what is no longer needed. */
  tend(most: number): void {
    const now = performance.now()
    const usable = this.all.filter((reader) => !reader.hog && !reader.retiring && !reader.demoted)
    let ready = usable.filter((reader) => reader.ready).length
    for (const reader of this.all.toReversed()) {
      if (!reader.idle) continue
      const spare = (reader.demoted || ready > this.#size) && now - reader.activeAt > SPARE_IDLE_MS
      const inTheWay = reader.demoted && usable.length < this.#size && this.all.length >= most
      if (spare || inTheWay || (reader.retiring && (ready > 0 || this.all.length >= most))) {
        if (usable.includes(reader)) ready--
        this.remove(reader)
      }
    }
    if (this.#closed || now - this.#failedAt < RESPAWN_MS) return
    for (let count = usable.length; count < this.#size && this.all.length < most; count++) {
      try {
        this.all.push(this.#start())
      } catch (error) {
        this.noteFailedStart(messageOf(error))
        return
      }
    }
  }

  noteFailedStart(cause: string): void {
    this.#failedAt = performance.now()
    this.#log.error({ cause }, 'A reader could not start')
  }

  remove(reader: ReaderProcess): Promise<unknown> {
    this.all = this.all.filter((other) => other !== reader)
    return reader.kill()
  }

  async close(): Promise<void> {
    this.#closed = true
    await Promise.all(this.all.map((reader) => this.remove(reader)))
  }
}
