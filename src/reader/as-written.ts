import type { Cell, Engine, EngineStatement, Row } from './engine.ts'
import { NotLocal } from './failure.ts'
import { type CellEncoding, valueJson } from './wrapper.ts'

/** The steps that the wrapper adds to a plan. A query's own look the same, and decide nothing. */
const PASSING_STEP = /^(CO-ROUTINE|SCAN) (\(subquery-\d+\)|[0-9a-f-]{36})$/
const SKIPPED_AT_ONCE = 128

/** The steps in which SQLite would visit a query's rows. */
export function planOf(engine: Engine, sql: string): string {
  return engine
    .explain(`EXPLAIN QUERY PLAN ${sql}`)
    .map((row) => String(row[3]))
    .filter((step) => !PASSING_STEP.test(step))
    .map((step) => step.replace(/(subquery[- ]|join-)\d+/gi, '$1'))
    .join('\n')
}

/**
 * A second run of a query, without the wrapper, for when the wrapper may have changed its rows. The
 * wrapped run goes first, and shows that the text can be fetched safely and where it would be cut.
 */
export class AsWritten {
  readonly #statement: EngineStatement
  readonly #checksEveryRow: boolean
  #args: Cell[] = []
  /** How many rows it has fetched, or undefined if it has not been started. */
  #fetched: number | undefined

  /**
   * Unless it `checksEveryRow`, it runs only where a whole float shows. The wrapper gives a column
   * REAL affinity again, which turns integers into such floats.
   */
  constructor(statement: EngineStatement, checksEveryRow: boolean) {
    this.#statement = statement
    this.#checksEveryRow = checksEveryRow
  }

  reset(args: Cell[]): void {
    this.#args = args
    this.#fetched = undefined
  }

  /**
   * Mends the wrapped rows that come after the first `before`, and says whether it changed any.
   * Throws `NotLocal` if the two runs differ in any other way.
   */
  reconcile(rows: Row[], encodings: CellEncoding[], before: number, areLast: boolean): boolean {
    if (!this.#checksEveryRow && !rows.some((row) => row.some(Number.isInteger))) return false
    if (this.#fetched === undefined) this.#statement.start(this.#args)
    for (let left = before - (this.#fetched ?? 0); left > 0; left -= SKIPPED_AT_ONCE)
      this.#take(Math.min(left, SKIPPED_AT_ONCE))
    const written = this.#take(rows.length, areLast)
    this.#fetched = before + rows.length
    let mended = false
    for (const [at, row] of rows.entries()) {
      for (const [index, cell] of row.entries()) {
        const original = written[at]?.[index] as Cell
        if (typeof original === 'bigint' && Number(original) === cell) {
          row[index] = original
          mended = true
        } else if (!isSame(valueJson(cell, encodings[index] as CellEncoding), original)) {
          throw new NotLocal('origin-only')
        }
      }
    }
    return mended
  }

  #take(count: number, areLast = false): Row[] {
    const rows = this.#statement.next(count + Number(areLast))
    if (rows.length !== count) throw new NotLocal('origin-only')
    return rows
  }
}

/** Text as written ends at its first NUL. */
function isSame(wrappedJson: string, original: Cell): boolean {
  if (typeof original !== 'string') return wrappedJson === valueJson(original, 'bare')
  const { type, value } = JSON.parse(wrappedJson)
  return type === 'text' && value.split('\0', 1)[0] === original
}
