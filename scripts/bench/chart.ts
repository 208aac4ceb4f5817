import { type ChartName, type Figure, ms, whole } from './figures.ts'

const WIDTH = 720
const LEFT = 150
const LONGEST_BAR = 490
const LINE = 22

const CHARTS = {
  performance: {
    title: 'Read throughput of Nearside beside sqld',
    unit: ', requests a second',
    label: whole,
  },
  applications: {
    title: "The time of a user's actions through Nearside and direct",
    unit: '',
    label: ms,
  },
}

/** An SVG with a group of bars for each figure of this chart. Each group has its own scale. */
export function drawChart(name: ChartName, figures: Figure[]): string {
  const { title, unit, label } = CHARTS[name]
  const shapes: string[] = []
  let y = 8
  for (const { work, bars } of figures) {
    if (bars?.chart !== name) continue
    y += LINE
    shapes.push(`<text x="12" y="${y}" font-weight="600">${Bun.escapeHTML(work + unit)}</text>`)
    y += 8
    const most = Math.max(...Object.values(bars.values))
    for (const [server, value] of Object.entries(bars.values)) {
      const length = Math.round((value / most) * LONGEST_BAR)
      const colour = server === 'Nearside' ? '#0b6bcb' : '#a9b1ba'
      shapes.push(
        `<text x="${LEFT - 8}" y="${y + 14}" text-anchor="end">${Bun.escapeHTML(server)}</text>`,
        `<rect x="${LEFT}" y="${y + 1}" width="${length}" height="${LINE - 5}" fill="${colour}"/>`,
        `<text x="${LEFT + length + 6}" y="${y + 14}">${label(value)}</text>`,
      )
      y += LINE
    }
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + 14}" font-family="sans-serif" font-size="13" fill="#1c2127">
<title>${title}</title>
<rect width="100%" height="100%" fill="#fff"/>
${shapes.join('\n')}
</svg>
`
}
