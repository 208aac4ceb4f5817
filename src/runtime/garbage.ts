import { nextTurn } from './turns.ts'

/** Smaller text and blobs are left to the collector's ordinary runs. */
const LARGE_BYTES = 256 * 1024

/** Used buffers look small to the collector, so a collection is forced after streaming this much. */
const STREAMED_BYTES = 8 * 1024 * 1024

/** A stream with pieces this large is fast: it arrives about as quickly as it is read. */
const FAST_PIECE_BYTES = 32 * 1024
/** The highest rate of garbage, which sets how often a busy process must check its size. */
const MAX_BYTES_PER_MS = 4 * 1024 * 1024
/**
 * The longest that a busy process goes without a full collection. Under a light load the collector runs
 * only minor ones, and what they leave grows by some megabytes every ten minutes.
 */
const MAX_GARBAGE_AGE_MS = 60_000

let queued: Promise<void> | undefined
let bytes = 0
let streamedBytes = 0
/** The process's smallest size since the last collection. */
let minSize = 0
let checkedAt = 0
let collectedAt = 0

function hasGrown(size: number): boolean {
  minSize = Math.min(minSize, size)
  return size - minSize > garbage.limits.growthBytes
}

/** Counts the large values that this process has handled. The collector finds them far too late by itself. */
export const garbage = {
  /** See `MemoryLimits`. Until these are set, no collection is due. */
  limits: { garbageBytes: Infinity, growthBytes: Infinity, ceilingBytes: Infinity },

  note(size: number): void {
    if (size >= LARGE_BYTES) bytes += size
  },
  /** Counts a piece of a stream. A minor collection frees most, but not frames that have waited for a syncer. */
  noteStreamed(size: number): void {
    garbage.collectSoon()
    streamedBytes += size
    if (streamedBytes < STREAMED_BYTES) return
    streamedBytes = 0
    Bun.gc(false)
  },
  /** The memory that requests have released since the last collection, and that is not yet free. */
  releasedBytes: 0,
  get isDue(): boolean {
    return bytes >= garbage.limits.garbageBytes
  },
  /** Whether values too small to count have piled up. At a high rate the collector lets them reach 200 MB. */
  hasPiledUp(now: number = performance.now()): boolean {
    if (now - checkedAt < garbage.limits.growthBytes / MAX_BYTES_PER_MS) return false
    checkedAt = now
    if (now - collectedAt > MAX_GARBAGE_AGE_MS) return true
    const size = process.memoryUsage.rss()
    return hasGrown(size) && size > garbage.limits.ceilingBytes
  },
  collect(): void {
    bytes = streamedBytes = garbage.releasedBytes = 0
    Bun.gc(true)
    collectedAt = performance.now()
    minSize = process.memoryUsage.rss()
  },
  /** Queues a collection behind other long work. Calls before it runs share that collection. */
  collectInTurn(): Promise<void> {
    queued ??= nextTurn({ stalls: true }).then(() => {
      queued = undefined
      garbage.collect()
    })
    return queued
  },
  /** Awaited between the stages of a large request, each of which leaves copies of it behind. */
  makeRoom(): Promise<void> {
    return hasGrown(process.memoryUsage.rss()) ? garbage.collectInTurn() : nextTurn()
  },
  /** Queues a collection if one is needed. By the time it runs, the caller's values are garbage too. */
  collectSoon(): void {
    if (garbage.isDue || garbage.hasPiledUp()) garbage.collectInTurn()
  },
  /** Awaited after each piece of a stream, so that a fast stream does not outrun a queued collection. */
  keepUp(size: number): Promise<void> | undefined {
    garbage.collectSoon()
    return size >= FAST_PIECE_BYTES ? queued : undefined
  },
}
