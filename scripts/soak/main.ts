import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { messageOf } from '../../src/errors.ts'
import { type Endpoint, fillUsers } from '../bench/dataset.ts'
import { megabytes, whole } from '../bench/figures.ts'
import { execute } from '../bench/requests.ts'
import { compile } from '../compile.ts'
import { Cloud, cloudSqld } from '../rig/cloud.ts'
import { Node, TOKEN } from '../rig/node.ts'
import { tempFolder } from '../rig/processes.ts'
import { Relay } from '../rig/relay.ts'
import { Sqld } from '../rig/sqld.ts'
import { type Habit, habitsOf, NOTES_TABLE, ROWS } from './traffic.ts'

/** `bun run soak [--minutes N]`: ordinary traffic on both kinds of origin, and what the nodes hold over time. */

const LINES = 10
const SAMPLES_PER_LINE = 12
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

async function keepUp({ everyMs, send }: Habit): Promise<never> {
  for (let n = 1; ; n++) {
    await Promise.all([
      send(n).catch((error) => failures.push(messageOf(error))),
      Bun.sleep(everyMs),
    ])
    requests++
  }
}

async function busyNode(origin: Endpoint & { port: number }): Promise<Node> {
  await fillUsers(origin, ROWS)
  await execute(origin, NOTES_TABLE)
  const node = new Node([binary], {
    TURSO_DATABASE_URL: (await new Relay(origin.port, LINK_MS).open()).url,
    TURSO_AUTH_TOKEN: origin.token,
    NEARSIDE_MEMORY_BYTES: String(MEMORY_BYTES),
    QUIET: 'true',
  })
  await (await node.start()).ready()
  for (const habit of habitsOf({ url: node.url, token: TOKEN }, origin)) keepUp(habit)
  return node
}

function diskOf(node: Node): number {
  const folder = join(node.folder, 'data')
  const sizeOf = (name: string): number =>
    statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0
  return readdirSync(folder).reduce((sum, name) => sum + sizeOf(name), 0)
}

const cloud = new Cloud(await cloudSqld().start()).start()
const nodes = { Cloud: await busyNode(cloud), sqld: await busyNode(await new Sqld().start()) }
setInterval(() => cloud.history().rollOver(), ROLL_OVER_MS)

const headings = Object.keys(nodes).flatMap((name) => [`${name}: memory`, 'descriptors', 'disk'])
console.log(
  `| Minute | Requests | Failed | ${headings.join(' | ')} |\n|---|---|---|${'---|'.repeat(headings.length)}`,
)
for (let line = 1; line <= LINES; line++) {
  const most = headings.map(() => 0)
  for (let sample = 0; sample < SAMPLES_PER_LINE; sample++) {
    await Bun.sleep(lineMs / SAMPLES_PER_LINE)
    const now = Object.values(nodes).flatMap((node) => [
      node.memory(),
      node.descriptors(),
      diskOf(node),
    ])
    for (const [at, value] of now.entries()) most[at] = Math.max(most[at] ?? 0, value)
  }
  const cells = most.map((value, at) => (at % 3 === 1 ? whole(value) : megabytes(value)))
  console.log(
    `| ${[(line * lineMs) / 60_000, whole(requests), failures.length, ...cells].join(' | ')} |`,
  )
}
for (const [message, all] of Map.groupBy(failures, (each) => each.slice(0, 200)))
  console.log(`${all.length} × ${message}`)
process.exit(failures.length === 0 ? 0 : 1)
