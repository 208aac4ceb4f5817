import type { ReplicaFile } from '../ipc/messages.ts'
import type { Read } from './read.ts'

export const BATCH_SIZE = 64

/** The reads that wait for a reader. */
export class ReadQueue {
  #ordinary: Read[] = []
  /** Reads that are known or likely to be slow. Each runs alone, and only so many at once. */
  #slow: Read[] = []
  #paused: Read[] = []
  readonly #pausedFiles = new Set<ReplicaFile>()

  get length(): number {
    return this.#ordinary.length + this.#slow.length + this.#paused.length
  }

  get hasOrdinary(): boolean {
    return this.#ordinary.length > 0
  }

  add(read: Read): void {
    this.#ordinary.push(read)
  }

  addSlow(read: Read): void {
    this.#slow.push(read)
  }

  /** Returns reads to the head of the queue. */
  putBack(reads: (Read | undefined)[]): void {
    if (reads.length > 0) this.#ordinary.unshift(...reads.filter((read) => read !== undefined))
  }

  /** The next batch. A read with the same SQL as a slow one that is running counts as slow. */
  take(occupied: { slowRead: Read | undefined }[], roomForSlow: boolean): Read[] {
    const batch: Read[] = []
    while (batch.length === 0 && this.#ordinary.length > 0) {
      for (const read of this.#ordinary.splice(0, BATCH_SIZE)) {
        if (this.isPaused(read)) this.#paused.push(read)
        else if (!roomForSlow && occupied.some(({ slowRead }) => slowRead?.sql === read.sql))
          this.#slow.push(read)
        else batch.push(read)
      }
    }
    const slow = roomForSlow ? this.#slow.findIndex((read) => !this.isPaused(read)) : -1
    // Last in its batch, it holds up no other read for longer than it takes to notice it.
    if (slow >= 0) batch.push(...this.#slow.splice(slow, 1))
    return batch
  }

  remove(matches: (read: Read) => boolean): Read[] {
    const removed: Read[] = []
    const keep = (read: Read): boolean => !(matches(read) && removed.push(read))
    this.#ordinary = this.#ordinary.filter(keep)
    this.#slow = this.#slow.filter(keep)
    this.#paused = this.#paused.filter(keep)
    return removed
  }

  pause(file: ReplicaFile): void {
    this.#pausedFiles.add(file)
  }

  resume(file: ReplicaFile): void {
    this.#pausedFiles.delete(file)
    this.#ordinary = [...this.#paused, ...this.#ordinary]
    this.#paused = []
  }

  isPaused({ file, task }: Read): boolean {
    return this.#pausedFiles.has(file) && task.kind !== 'checkpoint'
  }
}
