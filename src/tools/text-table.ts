/** Control characters made visible, so that stored text cannot drive the terminal. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (char) =>
    char === '\n'
      ? '\\n'
      : char === '\t'
        ? '\\t'
        : `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

/** Aligned columns under a heading. */
export function textTable(headings: string[], rows: string[][]): string {
  const lines = [headings, ...rows].map((cells) => cells.map(printable))
  const widths = headings.map((_, column) =>
    lines.reduce((most, cells) => Math.max(most, Bun.stringWidth(cells[column] ?? '')), 1),
  )
  lines.splice(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  )
  const padded = (cell: string, column: number): string =>
    cell + ' '.repeat((widths[column] ?? 0) - Bun.stringWidth(cell))
  return lines.map((cells) => `${cells.map(padded).join('  ').trimEnd()}\n`).join('')
}
