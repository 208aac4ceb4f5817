import { tokenize } from './tokenize.ts'

/** The statement without its literals and comments, so that it can be shown and counted. */
export function shapeOf(sql: string): string {
  let shape = ''
  let end = 0
  for (const token of tokenize(sql)) {
    if (shape && token.start > end) shape += ' '
    const kept = token.type === 'word' || token.type === 'quoted' || token.type === 'symbol'
    shape += kept ? sql.slice(token.start, token.end) : '?'
    end = token.end
  }
  return shape.replace(/\?(?:, ?\?){3,}/g, '?, …')
}
