import { nextTurn } from './slices.ts'

/** Text and blobs of less than this are collected in passing. */
const LARGE_BYTES = 256 * 1024

/** Spent buffers look small to the collector, so it is prompted whenever this much has been streamed. */
const STREAMED_BYTES = 8 * 1024 * 1024

let queued: Promise<void> | undefined
let bytes = 0
let streamedBytes = 0
/** The process's size after the last collection. */
let collectedSize = 0

/** Counts the large values that this process has handled. The collector finds them far too late by itself. */
export const garbage = {
  /** See `MemoryLimits.garbageBytes`. */
  mostBytes: Number.POSITIVE_INFINITY,
  /** See `MemoryLimits.growthBytes`. */
  mostGrowthBytes: Number.POSITIVE_INFINITY,
  note(size: number): void {
    if (size >= LARGE_BYTES) bytes += size
  },
  /** Counts a piece of a stream, which is too young to need a full collection. */
  noteStreamed(size: number): void {
    streamedBytes += size
    if (streamedBytes < STREAMED_BYTES) return
    streamedBytes = 0
    Bun.gc(false)
  },
  /** The memory that requests have given back since the last collection. It still takes up room. */
  releasedBytes: 0,
  get isDue(): boolean {
    return bytes >= garbage.mostBytes
  },
  collect(): void {
    bytes = streamedBytes = garbage.releasedBytes = 0
    Bun.gc(true)
    collectedSize = process.memoryUsage.rss()
  },
  /** Collects when its turn comes, once for all who ask until then. */
  collectInTurn(): Promise<void> {
    queued ??= nextTurn({ stalls: true }).then(() => {
      queued = undefined
      garbage.collect()
    })
    return queued
  },
  /** Awaited between the stages of a large request, each of which leaves copies of it behind. */
  makeRoom(): Promise<void> {
    const hasGrown = process.memoryUsage.rss() - collectedSize > garbage.mostGrowthBytes
    return hasGrown ? garbage.collectInTurn() : nextTurn()
  },
  /** Collects in a later turn if that is due. By then the values at hand are garbage too. */
  collectSoon(): void {
    if (garbage.isDue) garbage.collectInTurn()
  },
}
