import { keywordOf } from './split.ts'
import { tokenize } from './tokenize.ts'

/** The statement without its literals and comments, and with one row of a VALUES, so that it can be shown and counted. */
export function shapeOf(sql: string): string {
  let [shape, end, depth] = ['', 0, 0]
  /** The depth of the VALUES that it is in, and whether that has got past its first row. */
  let list: { depth: number; hasMore: boolean } | undefined
  for (const token of tokenize(sql)) {
    const word = keywordOf(sql, token)
    const gap = shape && token.start > end ? ' ' : ''
    end = token.end
    if (list?.depth === depth && word !== '(' && word !== ',') list = undefined
    if (list?.depth === depth && word === ',' && !list.hasMore) {
      list.hasMore = true
      shape += ', …'
    }
    if (word === '(' || word === ')') depth += word === '(' ? 1 : -1
    if (list?.hasMore) continue
    if (word === 'values') list ??= { depth, hasMore: false }
    const kept = token.type === 'word' || token.type === 'quoted' || token.type === 'symbol'
    shape += gap + (kept ? sql.slice(token.start, token.end) : '?')
  }
  return shape.replace(/\?(?:, ?\?){3,}/g, '?, …')
}
