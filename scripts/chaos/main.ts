import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { compile } from '../compile.ts'
import { tempFolder } from '../rig/processes.ts'
import { runChaos } from './run.ts'

/** `bun run chaos [--seconds N] [--seed N]`: both kinds of origin, side by side. */

const { values } = parseArgs({
  options: { seconds: { type: 'string', default: '600' }, seed: { type: 'string', default: '1' } },
})
const [seconds, seed] = [Number(values.seconds), Number(values.seed)]
if (!(seconds > 0) || !Number.isInteger(seed)) throw new Error('--seconds and --seed take numbers')

const binary = join(tempFolder(), 'nearside')
await compile(binary)
const [sqld, cloud] = await Promise.all([
  runChaos({ binary, origin: 'sqld', seconds, seed }),
  runChaos({ binary, origin: 'cloud', seconds, seed }),
])
const names = Object.keys({ ...sqld.counts, ...cloud.counts }).sort()
console.table(
  Object.fromEntries(
    names.map((name) => [name, { sqld: sqld.counts[name] ?? 0, cloud: cloud.counts[name] ?? 0 }]),
  ),
)
const violations = [...sqld.violations, ...cloud.violations]
for (const violation of violations.slice(0, 20)) console.log(JSON.stringify(violation))
console.log(
  `Violations: ${sqld.violations.length} on sqld, ${cloud.violations.length} on the Cloud double`,
)
process.exit(violations.length === 0 ? 0 : 1)
