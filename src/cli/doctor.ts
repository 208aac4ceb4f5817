import { accessSync, constants, existsSync, statfsSync } from 'node:fs'
import { dirname } from 'node:path'
import { PLACEHOLDER } from '../config/databases.ts'
import { loadEnvironment } from '../config/environment.ts'
import type { OriginAddress } from '../config/fields.ts'
import { parseSettings, type Settings } from '../config/settings.ts'
import { codeOf, messageOf } from '../errors.ts'
import { spawnChild } from '../ipc/child.ts'
import { connectRedis } from '../notices/redis-link.ts'
import { Origin } from '../origin/origin.ts'
import { OWN_READ, ownStatement, sendPipeline } from '../origin/pipeline.ts'
import { ReplicaFiles } from '../replica/store/files.ts'
import { exportOf } from '../replica/sync/cloud/export.ts'
import { currentGeneration } from '../replica/sync/cloud/requests.ts'
import { Download } from '../replica/sync/download.ts'
import { requireSupported } from '../replica/sync/frames.ts'
import { CANNOT_ENCRYPT, probeProtocol } from '../replica/sync/probe.ts'
import { noAnswer } from '../tools/target.ts'

const PATIENCE_MS = 5000
const megabytes = (bytes: number): string => `${Math.ceil(bytes / 1e6).toLocaleString('en-US')} MB`

/** Prints one finding. A check gives what it found, or throws. */
async function check(
  name: string,
  remedy: string,
  run: () => string | Promise<string>,
): Promise<boolean> {
  try {
    console.log(`ok    ${name}: ${await run()}`)
    return true
  } catch (error) {
    console.log(`FAIL  ${name}: ${messageOf(error) || codeOf(error)}\n      ${remedy}`)
    process.exitCode = 1
    return false
  }
}

/** Gives the database's size in bytes, or 0 if that cannot be had. */
async function checkOrigin(
  address: OriginAddress,
  { limits, encryptionKey }: Settings,
): Promise<number> {
  const origin = new Origin(address, { ...limits, originMs: PATIENCE_MS })
  let bytes = 0
  const reached = await check(
    'origin',
    'Check the URL, that the database is running, and that this machine may reach it.',
    async () => {
      const began = performance.now()
      await origin.fetch('/health', { signal: AbortSignal.timeout(PATIENCE_MS) }).catch((error) => {
        throw noAnswer(origin.url, error)
      })
      return `${origin.url} answers in ${Math.round(performance.now() - began)} ms`
    },
  )
  const admitted =
    reached &&
    (await check(
      'token',
      'Set TURSO_AUTH_TOKEN to a token for this very database: turso db tokens create NAME',
      async () => {
        const requests = ['SELECT 1', 'PRAGMA page_count'].map(
          (sql) => ({ type: 'execute', stmt: ownStatement(sql) }) as const,
        )
        const run = (count: number): ReturnType<typeof sendPipeline> =>
          sendPipeline(origin, undefined, [...requests.slice(0, count), { type: 'close' }], {
            writes: false,
            abandoned: () => false,
          })
        const [first] = (await run(1)).results
        if (first?.type === 'error')
          throw new Error(`the origin runs no query: ${first.error.message}`)
        // sqld takes that PRAGMA for a write.
        const sized = await run(2).catch(() => undefined)
        const result = sized?.results[1]
        const pages = result?.type === 'ok' ? result.response.result?.rows?.[0]?.[0] : undefined
        bytes = pages?.type === 'integer' ? Number(pages.value) * 4096 : 0
        return sized
          ? 'the origin accepts it'
          : 'the origin accepts it for reads only, so writes will fail'
      },
    ))
  if (!admitted) return 0
  using download = new Download(origin, { silenceMs: PATIENCE_MS })
  let protocol: 1 | 2 | undefined
  await check(
    'sync protocol',
    'The origin must be sqld or a libSQL database on Turso Cloud, and a proxy before it must pass all paths.',
    async () => {
      protocol = await probeProtocol(download)
      if (protocol === 2 && encryptionKey) throw new Error(CANNOT_ENCRYPT)
      return protocol === 1 ? 'v1, as sqld speaks it' : 'v2, as Turso Cloud speaks it'
    },
  )
  if (protocol)
    await check(
      'database format',
      'A node forwards every request for it. For local reads, load a dump into a new libSQL database.',
      () => checkFormat(origin, protocol === 2 ? download : undefined),
    )
  return bytes
}

/** Looks at the start of Turso Cloud's export, if there is a download for it, and asks by SQL. */
async function checkFormat(origin: Origin, download: Download | undefined): Promise<string> {
  if (download) {
    const chunks = exportOf(download, await currentGeneration(download))
    await chunks.next()
    await chunks.return(undefined)
  }
  const stmt = ownStatement('SELECT page_size, encoding FROM pragma_page_size, pragma_encoding')
  const requests = [{ type: 'execute', stmt }, { type: 'close' }] as const
  const [result] = (await sendPipeline(origin, undefined, [...requests], OWN_READ)).results
  const [size, encoding] = (result?.type === 'ok' && result.response.result?.rows?.[0]) || []
  if (size?.type !== 'integer' || encoding?.type !== 'text') return 'nothing speaks against it'
  requireSupported({ pageSize: Number(size.value), isUtf8: encoding.value === 'UTF-8' })
  return `pages of ${size.value} bytes, in ${encoding.value}`
}

async function checkRedis({ redis }: Settings): Promise<string> {
  if (!redis) return "not set, so this node hears of other nodes' writes only from the origin"
  const connection = connectRedis(redis.url)
  try {
    await new Promise((resolve, reject) => connection.once('ready', resolve).on('error', reject))
    await connection.subscribe(redis.channel)
    return `subscribed to "${redis.channel}"`
  } finally {
    connection.disconnect()
  }
}

function checkDisk({ replicaPath }: Settings, needed: number): string {
  const files = new ReplicaFiles(replicaPath)
  const held = files.size('')
  if (
    held > 0 &&
    ![files.hasPosition(1), files.hasPosition(2), existsSync(files.manifestPath)].includes(true)
  ) {
    throw new Error(`${replicaPath} is not a replica`)
  }
  let folder = dirname(replicaPath)
  while (!existsSync(folder)) folder = dirname(folder)
  accessSync(folder, constants.W_OK)
  const { bavail, bsize } = statfsSync(folder)
  // A first sync passes through the WAL.
  if (bavail * bsize + held < 2 * needed)
    throw new Error(
      `${megabytes(bavail * bsize)} are free, and a first sync needs ${megabytes(2 * needed)}`,
    )
  return `${folder} is writable, with ${megabytes(bavail * bsize)} free`
}

function checkEngine(): Promise<string> {
  return new Promise((resolve, reject) => {
    const child = spawnChild('syncer', [], () => {
      resolve('it loads')
      child.kill()
    })
    child.exited.then(() => reject(new Error('the libSQL addon could not be loaded')))
  })
}

/** Checks what a node started here would need, and changes nothing. */
export async function doctor(): Promise<void> {
  let settings: Settings | undefined
  await check(
    'settings',
    'Set them in the environment or in .env. docs/settings.md explains each.',
    () => {
      settings = parseSettings(loadEnvironment())
      return 'all are valid'
    },
  )
  if (!settings) return
  const valid = settings
  const { main, listed, template } = valid.databases
  let needed = 0
  for (const address of [...(main ? [main.origin] : []), ...listed.values()])
    needed += await checkOrigin(address, valid)
  if (template)
    console.log(
      `note  origin: the URL has ${PLACEHOLDER}. Run doctor with a name in its place to check one.`,
    )
  await check(
    'Redis',
    'Check REDIS_CONNECTION_STRING: host, password, and rediss:// if it needs TLS.',
    () => checkRedis(valid),
  )
  await check(
    'disk',
    'Point DB_FILEPATH at a new file in a folder that this user may write to, with room.',
    () => checkDisk(valid, needed),
  )
  await check(
    'engine',
    'The temp folder must be writable and allow execution. Set TMPDIR to one that does.',
    checkEngine,
  )
}
