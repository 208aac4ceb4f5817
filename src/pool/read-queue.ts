import type { ReplicaFile } from '../ipc/messages.ts'
import { FairQueue } from './fair-queue.ts'
import type { Read } from './read.ts'

export const BATCH_SIZE = 64

/** The reads that wait for a reader. */
export class ReadQueue {
  readonly #ordinary = new FairQueue<Read>()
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
    this.#ordinary.add(read)
  }

  addSlow(read: Read): void {
    this.#slow.push(read)
  }

  /** Returns reads to the head of the queue. */
  putBack(reads: (Read | undefined)[]): void {
    if (reads.length > 0) this.#ordinary.putBack(reads.filter((read) => read !== undefined))
  }

  /** The next batch. A read with the same SQL as a slow one of its owner's that is running counts as slow. */
  take(
    occupied: { slowRead: Read | undefined }[],
    roomForSlow: boolean,
    isServed: (owner: string) => boolean = () => true,
  ): Read[] {
    const batch: Read[] = []
    for (let before = -1; batch.length === 0 && before !== this.#ordinary.length; ) {
      before = this.#ordinary.length
      for (const read of this.#ordinary.take(BATCH_SIZE, isServed)) {
        if (this.isPaused(read)) this.#paused.push(read)
        else if (
          !roomForSlow &&
          occupied.some(
            ({ slowRead }) => slowRead?.sql === read.sql && slowRead.owner === read.owner,
          )
        )
          this.#slow.push(read)
        else batch.push(read)
      }
    }
    const slow = roomForSlow && this.#slow.length > 0 ? this.#nextSlow(occupied, isServed) : -1
    // Last in its batch, it holds up no other read for longer than it takes to notice it.
    if (slow >= 0) batch.push(...this.#slow.splice(slow, 1))
    return batch
  }

  remove(matches: (read: Read) => boolean): Read[] {
    const removed = this.#ordinary.remove(matches)
    const keep = (read: Read): boolean => !(matches(read) && removed.push(read))
    this.#slow = this.#slow.filter(keep)
    this.#paused = this.#paused.filter(keep)
    return removed
  }

  /** Makes room in a full queue for an owner that has fewer reads in it than another. */
  displace(owner: string): Read | undefined {
    const isOthers = (read: Read): boolean => read.owner !== owner
    const hasSlow = this.#slow.length > 0 && this.#slow.every(isOthers)
    return this.#ordinary.displace(owner) ?? (hasSlow ? this.#slow.pop() : undefined)
  }

  pause(file: ReplicaFile): void {
    this.#pausedFiles.add(file)
  }

  resume(file: ReplicaFile): void {
    this.#pausedFiles.delete(file)
    this.#ordinary.putBack(this.#paused)
    this.#paused = []
  }

  isPaused({ file, task }: Read): boolean {
    return this.#pausedFiles.has(file) && task.kind !== 'checkpoint'
  }

  /** The index of the first slow read of the owner that has fewest running, or -1. */
  #nextSlow(
    occupied: { slowRead: Read | undefined }[],
    isServed: (owner: string) => boolean,
  ): number {
    let [chosen, fewest] = [-1, Number.POSITIVE_INFINITY]
    for (const [at, read] of this.#slow.entries()) {
      const running = occupied.filter(({ slowRead }) => slowRead?.owner === read.owner).length
      if (running < fewest && !this.isPaused(read) && isServed(read.owner))
        [chosen, fewest] = [at, running]
      if (fewest === 0) break
    }
    return chosen
  }
}
