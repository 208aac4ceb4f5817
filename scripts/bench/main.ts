import { availableParallelism, cpus, totalmem } from 'node:os'
import { join } from 'node:path'
import { ROOT } from '../compile.ts'
import { acknowledging } from './acknowledging.ts'
import { applications } from './applications.ts'
import { catchUp, syncMemory } from './catch-up.ts'
import { drawChart } from './chart.ts'
import { mix, stalls } from './fairness.ts'
import { type Figure, TABLE_HEAD, tableRow } from './figures.ts'
import { busy, propagation } from './following.ts'
import { memory, size, start } from './footprint.ts'
import { many } from './many.ts'
import { reads, transports } from './reads.ts'
import { Stage } from './stage.ts'
import { tail, writes } from './writes.ts'

/** `bun run bench [section…] [--chart]`: prints a Markdown table, and can redraw the docs' charts. */

const SECTIONS: Record<string, (stage: Stage) => AsyncGenerator<Figure>> = {
  applications,
  reads,
  transports,
  tail,
  mix,
  stalls,
  acknowledging,
  writes,
  propagation,
  busy,
  'catch-up': catchUp,
  'sync-memory': syncMemory,
  memory,
  start,
  size,
  many,
}

const named = process.argv.slice(2).filter((argument) => argument !== '--chart')
if (named.some((name) => !Object.hasOwn(SECTIONS, name))) {
  console.error(`The sections are: ${Object.keys(SECTIONS).join(', ')}`)
  process.exit(1)
}

const stage = await new Stage().open()
console.log(
  `${availableParallelism()} cores of ${cpus()[0]?.model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Bun ${Bun.version}\n`,
)
console.log(TABLE_HEAD)
const figures: Figure[] = []
for (const [name, section] of Object.entries(SECTIONS)) {
  if (named.length > 0 && !named.includes(name)) continue
  for await (const figure of section(stage)) {
    figures.push(figure)
    console.log(tableRow(figure))
  }
}
const charts = new Set(figures.flatMap(({ bars }) => bars?.chart ?? []))
for (const name of process.argv.includes('--chart') ? charts : [])
  await Bun.write(join(ROOT, 'docs', `${name}.svg`), drawChart(name, figures))
process.exit()
