import { parametersOf } from '../../sql/parameters.ts'
import { keywordOf } from '../../sql/split.ts'
import type { Token } from '../../sql/tokenize.ts'
import type { Cell } from '../engine.ts'

/** A query's outermost LIMIT clause. */
export interface Limit {
  /** Where it begins, counted from the query's first token. It runs to the end. */
  start: number
  /** The most rows that it lets through with these arguments. Infinite unless that is plain to see. */
  rowsWith(args: Cell[]): number
}

export function limitOf(sql: string, tokens: Token[]): Limit | undefined {
  let depth = 0
  const at = tokens.findIndex((token) => {
    const word = keywordOf(sql, token)
    depth += Number(word === '(') - Number(word === ')')
    return word === 'limit' && depth === 0
  })
  const [first, keyword] = [tokens[0], tokens[at]]
  if (!first || !keyword) return undefined
  const countWith = countAt(sql, tokens, at + 1)
  return {
    start: keyword.start - first.start,
    rowsWith(args) {
      const count = countWith(args)
      const isNumber = typeof count === 'number' || typeof count === 'bigint'
      return isNumber && count >= 0 ? Number(count) : Number.POSITIVE_INFINITY
    },
  }
}

/** The value of the count that begins at this token, if it is one number or one parameter. */
function countAt(sql: string, tokens: Token[], at: number): (args: Cell[]) => Cell | undefined {
  const [token, next] = [tokens[at], tokens[at + 1]]
  if (!token || (next && keywordOf(sql, next) !== 'offset')) return () => undefined
  const text = sql.slice(token.start, token.end)
  if (token.type !== 'parameter') return () => (/^\d+$/.test(text) ? Number(text) : undefined)
  const names = parametersOf(sql, tokens.slice(0, at + 1))
  const numbered = text === '?' ? names.length : Number(text.slice(1))
  const place = text.startsWith('?') ? numbered - 1 : names.indexOf(text)
  return (args) => args[place]
}
