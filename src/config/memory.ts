import { readFileSync } from 'node:fs'
import { totalmem } from 'node:os'
import { dirname, join } from 'node:path'

/** How a node divides its memory. */

const MIB = 1024 * 1024
export const LEAST_MEMORY_BYTES = 200 * MIB
/** What the front, two readers and a syncer take under ordinary load, with their caches. */
const RESTING_BYTES = 192 * MIB
/** What each further reader counts for. */
const READER_BYTES = 80 * MIB
/** What a row with a value of the largest size takes on its way out. */
const ROW_BYTES = 40 * MIB
const LEAST_WORK_BYTES = 48 * MIB

/**
 * How many copies exist at once, in the front and a reader together, of a request's body and of a
 * result that is being made.
 */
export const COPIES = { body: 8, result: 6 }

export interface MemoryLimits {
  /** What all requests in flight may reserve together. */
  workBytes: number
  /** The largest result that a reader makes without a reservation for it. */
  smallResultBytes: number
  /** What SQLite may use in one reader. */
  readerHeapBytes: number
  /** The most rows that a reader fetches at once. They may be huge, and are in memory before that shows. */
  rowsAtOnce: number
  /** How much in large values a process handles between two collections of its garbage. */
  garbageBytes: number
  /** Slow reads and long cursors that may run at once. */
  slowReads: number
}

export function divideMemory(bytes: number, cores: number): MemoryLimits {
  const workBytes = Math.max(bytes - RESTING_BYTES, LEAST_WORK_BYTES)
  const slowReads = Math.max(Math.min(Math.floor(workBytes / READER_BYTES), Math.max(cores, 4)), 2)
  return {
    workBytes,
    smallResultBytes: Math.floor(workBytes / 256),
    readerHeapBytes: Math.floor(Math.min(workBytes / (slowReads + 1), 256 * MIB)),
    rowsAtOnce: Math.min(Math.max(Math.floor(workBytes / ROW_BYTES), 4), 128),
    garbageBytes: Math.min(Math.max(workBytes / 48, 4 * MIB), 64 * MIB),
    slowReads,
  }
}

function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8')
  } catch {
    return ''
  }
}

/** The lowest limit of this process's cgroup and those above it, else the machine's memory. */
export function availableMemory(root = '/'): number {
  let bytes = totalmem()
  const groups = textOf(join(root, 'proc/self/cgroup')).matchAll(/^\d+:(|memory):(\/.*)$/gm)
  for (const [, controller = '', path = '/'] of groups) {
    const file = controller ? 'memory.limit_in_bytes' : 'memory.max'
    // In a container the group's own folder is often mounted at the top.
    for (let group = path; ; group = dirname(group)) {
      const limit = Number(textOf(join(root, 'sys/fs/cgroup', controller, group, file)))
      if (limit > 0) bytes = Math.min(bytes, limit)
      if (group === '/') break
    }
  }
  return bytes
}
