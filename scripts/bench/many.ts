import { Cloud, cloudSqld } from '../rig/cloud.ts'
import { until } from '../rig/processes.ts'
import { fillUsers, POINT } from './dataset.ts'
import { type Figure, megabytes, perSecond, share, whole } from './figures.ts'
import { interleaved, median } from './rounds.ts'
import type { Stage } from './stage.ts'
import { checkedRead, rateOf } from './wrk.ts'

const DATABASES = 1000
const ACTIVE = 100
const ROWS = 1000
const AT_ONCE = 10

/** The double gives every name the same rows. To the node each is a database of its own. */
export async function* many(stage: Stage): AsyncGenerator<Figure> {
  const cloud = new Cloud(await cloudSqld().start()).start()
  await fillUsers(cloud, ROWS)
  const work = { ...POINT, keys: ROWS }
  // So few rows would otherwise all come from the result cache.
  const env = { NEARSIDE_CACHE_BYTES: '0' }
  const node = await stage.node({ url: `${cloud.url}/d/{database}`, token: cloud.token }, env)
  const tenant = (number: number | string): { url: string; token?: string } => ({
    url: `${node.url}/db/tenant${number}`,
    token: node.token,
  })
  const descriptors: number[] = []
  let bytes = 0
  for (let first = 0; first < DATABASES; first += AT_ONCE) {
    const numbers = Array.from({ length: AT_ONCE }, (_, at) => first + at)
    await Promise.all(
      numbers.map((number) => until('a local read', () => checkedRead(tenant(number), work))),
    )
    descriptors.push(node.descriptors())
    bytes = Math.max(bytes, node.memory())
  }
  const single = await stage.node(cloud, env)
  const rates = await interleaved(15, {
    single: rateOf(single, work),
    many: rateOf(tenant('NUMBER'), work, { numbers: [DATABASES - ACTIVE, DATABASES - 1] }),
  })
  await single.stop()
  bytes = Math.max(bytes, node.memory())
  const kept = rates.many / rates.single
  const half = descriptors.length / 2
  const [early, late] = [
    Math.max(...descriptors.slice(0, half)),
    Math.max(...descriptors.slice(half)),
  ]
  const what = `${whole(DATABASES)} databases, ${ACTIVE} active`
  yield {
    work: `${what}: point read`,
    nearside: perSecond(rates.many),
    beside: `one database ${perSecond(rates.single)}`,
    result: share(kept),
    target: '75%',
    met: kept >= 0.75,
  }
  yield {
    work: `${what}: peak memory`,
    nearside: megabytes(bytes),
    beside: '',
    result: megabytes(bytes),
    target: '400 MB',
    met: bytes <= 400e6,
  }
  yield {
    work: `${what}: most descriptors while the second 500 open`,
    nearside: whole(late),
    beside: `first 500 ${whole(early)}, median ${whole(median(descriptors))}`,
    result: share(late / early),
    target: 'flat',
    met: late <= 1.25 * early,
  }
  await Promise.all([node.stop(), cloud.sqld.stop('SIGKILL')])
  cloud.stop()
}
