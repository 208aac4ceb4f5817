import { type Endpoint, POINT } from './dataset.ts'
import { interleaved } from './rounds.ts'
import { Stage } from './stage.ts'
import { measure } from './wrk.ts'

const stage = await new Stage().open()
const [node, replica] = [await stage.node(), await stage.sqldReplica()]
const rate = (target: Endpoint) => async (): Promise<number> =>
  (await measure(target, { work: POINT, seconds: 3 })).rate
await interleaved(1, { node: rate(node), replica: rate(replica) })
const rates = await interleaved(5, { node: rate(node), replica: rate(replica) })
console.log(
  `Point reads a second: Nearside ${rates.node.toFixed(0)}, sqld replica ${rates.replica.toFixed(0)}`,
)
console.log(`Ratio: ${(rates.node / rates.replica).toFixed(1)}`)
process.exit()
