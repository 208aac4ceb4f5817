import { setPriority } from 'node:os'
import { runHeavyLoads } from '../rig/heavy-loads.ts'

/** The heavy loads in a process of their own. It gives way, as it would take no time on another machine. */

const [caller = '', seconds] = process.argv.slice(2)
setPriority(10)
await runHeavyLoads(JSON.parse(caller), performance.now() + Number(seconds) * 1000)
process.exit()
