import { existsSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

export type Role = 'reader' | 'syncer'

export interface Child<Message> {
  readonly pid: number
  send(message: Message): void
  /**
   * Ends the child with SIGKILL. A connection that closed in good order would checkpoint the WAL
   * and delete it.
   */
  kill(): void
  readonly exited: Promise<unknown>
}

/** The variables that children inherit. They get no settings, and so no token. */
const INHERITED =
  /^(PATH|HOME|TMPDIR|TEMP|TMP|BUN_TMPDIR|SQLITE_TMPDIR|SYSTEMROOT|LD_LIBRARY_PATH)$/i

/** The command that starts this program. */
export function ownCommand(): string[] {
  if (!Bun.isStandaloneExecutable) {
    const main = fileURLToPath(import.meta.resolve('../main.ts'))
    return [
      process.execPath,
      ...process.execArgv.filter((flag) => flag.startsWith('--config=')),
      '--no-env-file',
      main,
    ]
  }
  // An upgrade may have replaced the file that this process was started from.
  const running = `/proc/${process.pid}/exe`
  return [existsSync(running) ? running : process.execPath]
}

/** Has Linux end this process, and not the front, if memory does run out. A child is soon replaced. */
function offerToKiller(pid: number): void {
  try {
    writeFileSync(`/proc/${pid}/oom_score_adj`, '1000')
  } catch {
    // Other systems have no such file.
  }
}

/** Starts this program again in another role. */
export function spawnChild<Message, Reply>(
  role: Role,
  args: string[],
  onReply: (reply: Reply) => void,
  environment: Record<string, string> = {},
): Child<Message> {
  const child = Bun.spawn([...ownCommand(), `--role=${role}`, ...args], {
    argv0: process.execPath,
    env: {
      ...Object.fromEntries(Object.entries(process.env).filter(([name]) => INHERITED.test(name))),
      TZ: 'UTC',
      // Collects garbage sooner. The addon's objects look small to the collector, and are not.
      BUN_OPTIONS: '--smol',
      // Has the kernel end the child with its parent, even while the addon blocks its thread.
      BUN_FEATURE_FLAG_NO_ORPHANS: '1',
      // Has glibc give large blocks back when they are freed. By default it soon stops doing so.
      MALLOC_MMAP_THRESHOLD_: String(1024 * 1024),
      // That also has it trim its heap past 128 KiB, so each long result would fault its pages in anew.
      MALLOC_TRIM_THRESHOLD_: String(4 * 1024 * 1024),
      BUN_ENABLE_CRASH_REPORTING: '0',
      ...environment,
    },
    // The addon prints its errors, which quote SQL.
    stdio: ['ignore', 'ignore', 'ignore'],
    ipc: onReply,
  })
  offerToKiller(child.pid)
  return {
    pid: child.pid,
    send(message) {
      try {
        child.send(message)
      } catch {
        // It has died, which `exited` reports.
      }
    },
    kill: () => child.kill('SIGKILL'),
    exited: child.exited,
  }
}

/** The child's side. It ends with the front and not before, whatever signals its group gets. */
export function serveParent<Message>(onMessage: (message: Message) => void): void {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {})
  process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'))
  process.on('message', onMessage as (message: unknown) => void)
  process.send?.('ready')
}
