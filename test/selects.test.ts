import { expect, test } from 'bun:test'
import { Random } from '../scripts/chaos/random.ts'
import { comparable, query, run } from './support/hrana.ts'
import { metricOf, Rig } from './support/rig.ts'
import { generateSelect, SELECT_SCHEMA } from './support/selects.ts'

const rig = new Rig('each')
const SEED = Number(process.env.SEED ?? 20261221)
const RUNS = Number(process.env.RUNS ?? 700)

test('generated SELECTs give the rows that the origin gives, in its order', async () => {
  const origin = await rig.sqld()
  await run(origin, SELECT_SCHEMA)
  const env = { QUIET: '1', NEARSIDE_READERS: '1', NEARSIDE_CACHE_BYTES: '0' }
  const [general, packing] = await Promise.all(
    ['off', 'always'].map((mode) => rig.node(origin, { ...env, NEARSIDE_PACKED_ROWS: mode })),
  )
  const source = new Random(String(SEED))
  const random = () => source.below(1e9) / 1e9
  const seen = { valid: 0, local: 0 }
  const wrong = []
  for (let n = 0; n < RUNS; n++) {
    const sql = generateSelect(random)
    const [theirs, ...answers] = await Promise.all(
      [origin, general, packing].map((server) => query(server, sql)),
    )
    if (!theirs.rows) continue
    seen.valid++
    if (answers.every(({ route }) => route === 'local')) seen.local++
    // A first run can teach the reader what a query's rows are like.
    answers.push(await query(packing, sql))
    const expected = comparable(theirs.results)
    if (answers.some(({ results }) => !Bun.deepEquals(comparable(results), expected)))
      wrong.push(sql)
  }
  expect(wrong.sort((a, b) => a.length - b.length).slice(0, 5)).toEqual([])
  expect(seen.valid).toBeGreaterThan(RUNS * 0.9)
  expect(seen.local).toBeGreaterThan(seen.valid * 0.98)
  // Most of these are compound or nested, for which the fast way steps aside.
  expect(await metricOf(packing, 'packed_reads_total')).toBeGreaterThan(RUNS / 5)
}, 1_800_000)
