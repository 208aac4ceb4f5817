import { dirname } from 'node:path'
import { Gate } from '../access/gate.ts'
import { nodeSecret } from '../access/secret.ts'
import { loadEnvironment } from '../config/environment.ts'
import { parseSettings, type Settings, secretsOf } from '../config/settings.ts'
import { Database } from '../database/database.ts'
import { UsageError } from '../errors.ts'
import type { Notices } from '../notices/notices.ts'
import type { RedisLink } from '../notices/redis-link.ts'
import { createLog } from '../observe/log.ts'
import { Origin } from '../origin/origin.ts'
import { removeStrayDownloads } from '../replica/store/files.ts'
import { lockFolder } from '../replica/store/folder-lock.ts'
import { probeProtocol } from '../replica/sync/probe.ts'
import { CANNOT_ENCRYPT } from '../replica/sync/synchronizer.ts'
import { Workers } from '../replica/workers.ts'
import { BookmarkCookies } from '../server/bookmark-cookie.ts'
import { listen } from '../server/listen.ts'
import { Batons } from '../stream/baton.ts'
import { VERSION } from '../version.ts'

/** Below the 30 s that Fly.io, Kubernetes and the systemd unit allow. */
const SHUTDOWN_MS = 25_000
const ENCRYPTION_PROBE_MS = 2500

/** The front role. Resolves when the node has shut down. */
export async function serve(): Promise<void> {
  const stopSignal = nextStopSignal()
  const settings = parseSettings(loadEnvironment())
  const { region, logLevel, limits } = settings
  const log = createLog({ level: logLevel, region, secrets: secretsOf(settings) })
  process.on('unhandledRejection', (error) => log.error({ err: error }, 'Unexpected failure'))
  await checkEncryption(settings)
  const redisModules = settings.redis && (await loadRedis())

  const folder = dirname(settings.replicaPath)
  await using stack = new AsyncDisposableStack()
  const listener = listen(settings)
  stack.use(lockFolder(folder))
  removeStrayDownloads(folder)
  const workers = new Workers(folder, settings.readers, limits, log)
  stack.defer(() => workers.close())

  let notices: Notices | undefined
  const announce = (name: string): void => notices?.publish(name)
  const surroundings = { settings, workers, log, announce }
  const database = new Database('default', settings.origin, settings.replicaPath, surroundings)
  stack.defer(() => database.replica.close())
  if (settings.redis && redisModules) {
    const link: RedisLink = new redisModules.RedisLink(settings.redis.url, log)
    stack.defer(() => link.close())
    notices = new redisModules.Notices(
      link,
      settings.redis.channel,
      crypto.randomUUID(),
      (name) => {
        if (name === undefined || name === database.name) database.notice()
      },
    )
  }

  const gate = new Gate(settings.proxyToken)
  const secret = nodeSecret(settings, folder)
  listener.serve({
    settings,
    log,
    gate,
    database,
    batons: new Batons(secret),
    cookies: new BookmarkCookies(secret),
  })
  const { host, origin } = settings
  log.info({ version: VERSION, host, port: listener.port, origin: origin.url }, 'Listening')
  log.info({ signal: await stopSignal }, 'Stopping')
  await listener.close(SHUTDOWN_MS)
}

/** A second signal ends the process at once. */
function nextStopSignal(): Promise<string> {
  return new Promise((resolve) => {
    let first: number | undefined
    for (const signal of ['SIGTERM', 'SIGINT']) {
      process.on(signal, () => {
        // A launcher passes on the Ctrl-C that the whole process group has just had.
        if (first !== undefined && performance.now() - first > 1000) process.exit(1)
        first ??= performance.now()
        resolve(signal)
      })
    }
  })
}

/** A node without Redis never loads its client. */
async function loadRedis(): Promise<{ RedisLink: typeof RedisLink; Notices: typeof Notices }> {
  const [{ RedisLink }, { Notices }] = await Promise.all([
    import('../notices/redis-link.ts'),
    import('../notices/notices.ts'),
  ])
  return { RedisLink, Notices }
}

/** If the origin does not answer now, the first sync makes the same check before it writes. */
async function checkEncryption({ encryptionKey, origin, limits }: Settings): Promise<void> {
  if (!encryptionKey) return
  const signal = AbortSignal.timeout(ENCRYPTION_PROBE_MS)
  const protocol = await probeProtocol(new Origin(origin, limits), signal).catch(() => undefined)
  if (protocol === 2) throw new UsageError(CANNOT_ENCRYPT)
}
