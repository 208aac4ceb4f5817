import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { messageOf } from '../../src/runtime/errors.ts'
import { type Endpoint, fillUsers } from '../bench/dataset.ts'
import { megabytes, whole } from '../bench/figures.ts'
import { execute } from '../bench/requests.ts'
import { compile } from '../compile.ts'
import { Cloud, cloudSqld } from '../rig/cloud.ts'
import { Node, TOKEN } from '../rig/node.ts'
import { tempFolder } from '../rig/processes.ts'
import { Relay } from '../rig/relay.ts'
import { Sqld } from '../rig/sqld.ts'
import { climbsIn, medianOf } from './flatness.ts'
import { type Sample, sampleOf } from './sample.ts'
import { NOTES_TABLE, ROWS, type TrafficPattern, trafficOf } from './traffic.ts'

/**
 * `bun run soak [--minutes N]`: runs ordinary traffic on both kinds of origin, and tracks the
 * nodes' resource use. It exits with 1 if a request fails or a figure climbs.
 */

const LINES = 10
/** A prime, so that the samples do not keep step with any one kind of request. */
const SAMPLES_PER_LINE = 37
const LINK_MS = 20
const MEMORY_BYTES = 512 * 2 ** 20
const ROLL_OVER_MS = 120_000

const { values } = parseArgs({ options: { minutes: { type: 'string', default: '30' } } })
const lineMs = (Number(values.minutes) * 60_000) / LINES
if (!(lineMs > 0)) throw new Error('--minutes takes a number')

const binary = join(tempFolder(), 'nearside')
await compile(binary)
const failures: string[] = []
let requests = 0

async function keepUp(kind: string, { name, everyMs, send }: TrafficPattern): Promise<never> {
  for (let n = 1; ; n++) {
    await Promise.all([
      send(n).catch((error) => failures.push(`${kind}, ${name}: ${messageOf(error)}`)),
      Bun.sleep(everyMs),
    ])
    requests++
  }
}

async function busyNode(kind: string, origin: Endpoint & { port: number }): Promise<Node> {
  await fillUsers(origin, ROWS)
  await execute(origin, NOTES_TABLE)
  const node = new Node([binary], {
    TURSO_DATABASE_URL: (await new Relay(origin.port, LINK_MS).open()).url,
    TURSO_AUTH_TOKEN: origin.token,
    NEARSIDE_MEMORY_BYTES: String(MEMORY_BYTES),
    NEARSIDE_SYNC_BUDGET: 'off',
    QUIET: 'true',
  })
  await (await node.start()).ready()
  for (const pattern of trafficOf({ url: node.url, token: TOKEN }, origin)) keepUp(kind, pattern)
  return node
}

const cloud = new Cloud(await cloudSqld().start()).start()
const watched: { name: string; node: Node; samples: Sample[] }[] = []
for (const [name, origin] of Object.entries({ Cloud: cloud, sqld: await new Sqld().start() }))
  watched.push({ name, node: await busyNode(name, origin), samples: [] })
setInterval(() => cloud.history().rollOver(), ROLL_OVER_MS)

const printRow = (cells: (string | number)[]): void => console.log(`| ${cells.join(' | ')} |`)
const headings = watched.flatMap(({ name }) => [
  `${name}: memory`,
  'front, reader, syncer',
  'descriptors',
  'disk',
])
printRow(['Minute', 'Requests', 'Failed', ...headings])
console.log(`|${'---|'.repeat(3 + headings.length)}`)
let dueAt = performance.now()
for (let line = 1; line <= LINES; line++) {
  for (let sample = 0; sample < SAMPLES_PER_LINE; sample++) {
    dueAt += lineMs / SAMPLES_PER_LINE
    await Bun.sleep(Math.max(dueAt - performance.now(), 0))
    for (const { node, samples } of watched) samples.push(sampleOf(node))
  }
  const cells = watched.flatMap(({ samples }) => {
    const usual = (figure: keyof Sample): number =>
      medianOf(samples.slice(-SAMPLES_PER_LINE), figure)
    const roles = (['front', 'reader', 'syncer'] as const).map((role) => whole(usual(role) / 1e6))
    return [
      megabytes(usual('memory')),
      `${roles.join(', ')} MB`,
      whole(usual('descriptors')),
      megabytes(usual('disk')),
    ]
  })
  printRow([(line * lineMs) / 60_000, whole(requests), failures.length, ...cells])
}
console.log()
let isFlat = true
for (const { name, samples } of watched) {
  const climbs = climbsIn(samples)
  const peak = megabytes(Math.max(...samples.map(({ memory }) => memory)))
  const verdict = climbs.length > 0 ? `climbs: ${climbs.join('; ')}` : 'is flat'
  console.log(`${name} ${verdict}. Its memory was at most ${peak}.`)
  isFlat &&= climbs.length === 0
}
for (const [message, all] of Map.groupBy(failures, (each) => each.slice(0, 200)))
  console.log(`${all.length} × ${message}`)
process.exit(isFlat && failures.length === 0 ? 0 : 1)
