import { readFileSync } from 'node:fs'
import { HOT_RANGE, POINT, RANGE } from './dataset.ts'
import { type Figure, perSecond, whole } from './figures.ts'
import type { Stage } from './stage.ts'
import { measure } from './wrk.ts'

const SECONDS = 5
const MICROSECONDS_PER_TICK = 10_000

/** The processor time that processes have used, with the kernel's work for them. Linux only. */
function microsecondsOf(pids: number[]): number {
  const ticksOf = (pid: number): number => {
    const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(' ')
    return Number(fields[13]) + Number(fields[14])
  }
  return pids.reduce((sum, pid) => sum + ticksOf(pid), 0) * MICROSECONDS_PER_TICK
}

/** What one read costs the front and the readers, from which the limit on more cores follows. */
export async function* cpu(stage: Stage): AsyncGenerator<Figure> {
  const node = await stage.node()
  const works = { 'a point read': POINT, '100 rows': RANGE, '100 rows, 20 hot keys': HOT_RANGE }
  for (const [name, work] of Object.entries(works)) {
    await measure(node, { work, seconds: 2 })
    const groups = [[node.process.pid], node.children().map(({ pid }) => pid)]
    const before = groups.map(microsecondsOf)
    const { rate, requests } = await measure(node, { work, seconds: SECONDS })
    const [front = 0, readers = 0] = groups.map(
      (pids, at) => (microsecondsOf(pids) - (before[at] ?? 0)) / requests,
    )
    yield {
      work: `Processor time for ${name}`,
      nearside: `front ${whole(front)} µs, readers ${whole(readers)} µs`,
      beside: `at ${perSecond(rate)}`,
      result: `${whole(front + readers)} µs`,
    }
  }
  await node.stop()
}
