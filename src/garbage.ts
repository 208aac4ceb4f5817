/** Text and blobs of less than this are collected in passing. */
const LARGE_BYTES = 256 * 1024

let bytes = 0

/** Counts the large values that this process has handled. The collector finds them far too late by itself. */
export const garbage = {
  /** See `MemoryLimits.garbageBytes`. */
  mostBytes: Number.POSITIVE_INFINITY,
  note(size: number): void {
    if (size >= LARGE_BYTES) bytes += size
  },
  get isDue(): boolean {
    return bytes >= garbage.mostBytes
  },
  collect(): void {
    bytes = 0
    Bun.gc(true)
  },
  /** Collects in the next turn if that is due. By then the values at hand are garbage too. */
  collectSoon(): void {
    if (!garbage.isDue) return
    bytes = 0
    setImmediate(garbage.collect)
  },
}
