import { expect, test } from 'bun:test'
import { runChaos } from '../scripts/chaos/run.ts'
import { BINARY, ORIGINS } from './support/rig.ts'

test.each(ORIGINS)(
  'three nodes in front of %s keep their promises through 30 s of faults',
  async (origin) => {
    const { violations, counts } = await runChaos({ binary: BINARY, origin, seconds: 30, seed: 1 })
    expect(violations.slice(0, 5)).toEqual([])
    const done = ['writes acknowledged', 'reads local', 'outside writes'].map(
      (name) => counts[name],
    )
    expect(Math.min(...done)).toBeGreaterThan(10)
  },
  150_000,
)

test('the checker fails a real run whose clients drop their bookmarks', async () => {
  const { violations } = await runChaos({
    binary: BINARY,
    origin: 'sqld',
    seconds: 4,
    seed: 1,
    sabotage: true,
  })
  const found = new Set(violations.map(({ anomaly }) => anomaly))
  found.delete('bookmarked read went back')
  expect([...found]).toEqual(['missed own write'])
})
