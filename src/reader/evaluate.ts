import type { StreamResult } from '../hrana/types.ts'
import { Engine } from './engine.ts'
import { asOriginError } from './failure.ts'
import { rowJson } from './wrapper.ts'

/** Runs the node's own statements on an empty database. Each result is the JSON of its rows. */
export function evaluate(statements: string[]): StreamResult[] {
  const engine = new Engine(':memory:', undefined)
  return statements.map((sql) => {
    try {
      const rows = engine.prepare(sql).all()
      return `[${rows.map((row) => rowJson(row, []))}]`
    } catch (error) {
      return asOriginError(error)
    }
  })
}
