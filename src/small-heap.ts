import { readdirSync, readlinkSync } from 'node:fs'
import { totalmem } from 'node:os'
import { dependencies } from '../package.json'

/** From this much memory on, JavaScriptCore lets a heap grow further between collections. */
export const LARGE_HOST_BYTES: number = 16 * 2 ** 30
/** The option that moves that line. It is read only from the environment, as a process starts. */
const OPTION = 'BUN_JSC_heapGrowthFunctionThresholdInMB'
const NEVER = '1000000000'

/** Whether the process was given a descriptor beyond the usual three, such as a lock or a `<(...)`. */
function holdsGivenDescriptors(): boolean {
  return readdirSync('/proc/self/fd').some((descriptor) => {
    try {
      return (
        Number(descriptor) > 2 &&
        !readlinkSync(`/proc/self/fd/${descriptor}`).startsWith('anon_inode:')
      )
    } catch {
      // The listing's own, which is closed by now.
      return false
    }
  })
}

/**
 * On a large host, starts the binary again in the same process, with the collector set as on a small one.
 * That spares a busy front about 25 MB. Call it before anything has been opened.
 */
export function restartWithSmallHeap(args: string[]): void {
  if (process.platform !== 'linux' || !Bun.isStandaloneExecutable) return
  // Another Bun may lack the option, and would then refuse to start.
  if (Bun.version !== dependencies.bun || OPTION in process.env) return
  try {
    // Bun would close them.
    if (totalmem() < LARGE_HOST_BYTES || holdsGivenDescriptors()) return
    process.execve?.(process.execPath, [process.argv0, ...args], {
      ...process.env,
      [OPTION]: NEVER,
    })
  } catch {
    // It runs as well with the larger heap.
  }
}
