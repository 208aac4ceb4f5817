import type { Token } from './tokenize.ts'

const MAX_PARAMETER_NUMBER = 32766

/** Each parameter's name by position, as SQLite numbers them. A bare `?` has none. */
export function parametersOf(sql: string, tokens: Token[]): (string | null)[] {
  const names: (string | null)[] = []
  const seen = new Set<string>()
  for (const token of tokens) {
    if (token.type !== 'parameter') continue
    const name = sql.slice(token.start, token.end)
    if (name === '?') {
      names.push(null)
    } else if (name.startsWith('?')) {
      const position = Number(name.slice(1))
      // The engine refuses these numbers.
      if (position < 1 || position > MAX_PARAMETER_NUMBER) continue
      while (names.length < position) names.push(null)
      names[position - 1] ??= name
    } else if (!seen.has(name)) {
      seen.add(name)
      names.push(name)
    }
  }
  return names
}
