/** How a node divides its memory. */

const MIB = 1024 * 1024
export const MIN_MEMORY_BYTES = 200 * MIB
/** What the front, two readers and a syncer take under ordinary load, with their caches. */
const RESTING_BYTES = 192 * MIB
/** The front's part of `RESTING_BYTES`, including the binary's pages that it uses. */
const RESTING_FRONT_BYTES = 96 * MIB
/** The result cache's part of `RESTING_BYTES`. */
export const RESTING_CACHE_BYTES = 8 * MIB
/** What each further reader takes while idle. */
const IDLE_READER_BYTES = 24 * MIB
/** How much memory for requests there must be for each syncer. */
const SYNCER_BYTES = 48 * MIB
/** How much memory for requests there must be for each slow read that may run. */
const READER_BYTES = 80 * MIB
const MIN_WORK_BYTES = 48 * MIB
/** What an open database takes in the front, two readers and a syncer together. */
const DATABASE_BYTES = 0.75 * MIB
/** The most that open databases take of the memory for requests. */
const DATABASES_SHARE = 0.5
const MAX_OPEN_DATABASES = 200

/**
 * How many copies of a request's body, and of a result in progress, exist at once in the front and a
 * reader together. The tokens of dense SQL take `sql` times the size of its text.
 */
export const COPIES = { body: 8, result: 6, sql: 24 }

export interface MemoryLimits {
  /** What all requests in flight may reserve together. */
  workBytes: number
  /** A cursor of up to this size is answered in one piece, and so never holds its reader. */
  smallResultBytes: number
  /** What SQLite may use in one reader. */
  readerHeapBytes: number
  /** How many bytes of large values a process handles between two garbage collections. */
  garbageBytes: number
  /** How much the front may grow before a large request has to wait for a collection. */
  growthBytes: number
  /** Above this size, the front collects after `growthBytes` of growth even without a large request. */
  ceilingBytes: number
  /** Slow reads and long cursors that may run at once. */
  slowReads: number
  /** Syncers that may apply frames at once. The same number again may each stream a huge transaction. */
  syncers: number
  /** Databases that may be open at once, beside the main one. */
  openDatabases: number
}

/** A larger cache, or more readers, leave less for requests. */
export function divideMemory(
  bytes: number,
  cores: number,
  { cacheBytes = 0, readers = 0 } = {},
): MemoryLimits {
  const moreCacheBytes = Math.max(cacheBytes - RESTING_CACHE_BYTES, 0)
  const chosenBytes = moreCacheBytes + Math.max(readers - 2, 0) * IDLE_READER_BYTES
  const workBytes = Math.max(bytes - RESTING_BYTES - chosenBytes, MIN_WORK_BYTES)
  const slowReads = Math.max(Math.min(Math.floor(workBytes / READER_BYTES), Math.max(cores, 4)), 2)
  return {
    workBytes,
    smallResultBytes: Math.floor(Math.min(workBytes / 256, 4 * MIB)),
    readerHeapBytes: Math.floor(Math.min(workBytes / (slowReads + 1), 256 * MIB)),
    garbageBytes: Math.min(Math.max(workBytes / 48, 4 * MIB), 64 * MIB),
    growthBytes: workBytes / 4,
    ceilingBytes: RESTING_FRONT_BYTES + moreCacheBytes + workBytes / 2,
    slowReads,
    syncers: Math.min(Math.floor(workBytes / SYNCER_BYTES), 3),
    openDatabases: Math.min(
      Math.floor((workBytes * DATABASES_SHARE) / DATABASE_BYTES),
      MAX_OPEN_DATABASES,
    ),
  }
}

/** What is left for requests while so many databases are open. */
export function workBytesBeside(databases: number, { workBytes }: MemoryLimits): number {
  return workBytes - Math.min(databases * DATABASE_BYTES, workBytes * DATABASES_SHARE)
}
