import type { InlineStmt } from '../../hrana/types.ts'
import { classifyTokens, type StatementKind } from '../../sql/classify.ts'
import { parametersOf } from '../../sql/parameters.ts'
import { keywordOf, splitStatements, textOf } from '../../sql/split.ts'
import { Trait } from '../../sql/traits.ts'
import { bind } from './bind.ts'
import type { Cell, Engine, EngineColumn, EngineStatement, Row } from './engine.ts'
import { type Carriage, rowJson, wrapQuery } from './exact.ts'
import { NotLocal, StatementError } from './failure.ts'
import type { Schema } from './schema.ts'
import { Misfit, TemplatedRows } from './templates.ts'

/** Rows are fetched few at first, then as many as make about this much JSON. */
const FETCH = { first: 4, most: 128, chars: 128 * 1024 }
const ROWS_BEFORE_TEMPLATES = 200

interface Templated {
  rows: TemplatedRows
  statement: EngineStatement
}

export function colsJson(columns: EngineColumn[]): string {
  return JSON.stringify(columns.map(({ name, type }) => ({ name, decltype: type })))
}

/** One statement of a caller's, prepared. The reader decides again that it is a read. */
export class Query {
  readonly kind: StatementKind
  readonly volatile: boolean
  readonly careful: boolean
  readonly colsJson: string = '[]'
  /** A PRAGMA is answered while it is prepared. */
  readonly reusable: boolean
  readonly #engine: Engine
  readonly #parameters: (string | null)[]
  readonly #carriages: Carriage[] = []
  readonly #statement: EngineStatement | undefined
  /** The query as written, kept for a compound select: see `#restoreIntegers`. */
  readonly #unwrapped: EngineStatement | undefined
  #args: Cell[] = []
  #template: (() => TemplatedRows) | undefined
  #templated: Templated | undefined
  #using: Templated | undefined
  #rowsServed = 0
  #fetchedUnwrapped = 0
  #count = 0
  /** Rows since the start. */
  fetched = 0
  done = true

  constructor(engine: Engine, schema: Schema, sql: string, careful: boolean) {
    const [tokens, second] = splitStatements(sql)
    if (!tokens) {
      throw new StatementError('SQL_NO_STATEMENT', 'SQL string does not contain any statement')
    }
    if (second) {
      throw new StatementError('SQL_MANY_STATEMENTS', 'SQL string contains more than one statement')
    }
    const { kind, local, traits } = classifyTokens(sql, tokens, schema.views)
    if (!local || !schema.isUtf8 || sql.includes('\0')) {
      throw new NotLocal(traits & Trait.counters ? 'counters' : 'origin-only')
    }
    this.#engine = engine
    this.kind = kind
    this.careful = careful
    this.volatile = (traits & Trait.volatile) !== 0
    this.reusable = keywordOf(sql, tokens[0]) !== 'pragma'
    this.#parameters = parametersOf(sql, tokens)
    if (kind !== 'read') return

    // A column's name can take in the comment after it, so the text is prepared to its end.
    const written = engine.prepare(sql.slice(tokens[0]?.start))
    const text = textOf(sql, tokens)
    const compound = (traits & Trait.compound) !== 0
    this.colsJson = colsJson(written.columns)
    this.#carriages = written.columns.map((column) => {
      if (!this.reusable) return 'bare'
      if (careful || compound || column.column === null) return 'tagged'
      if (schema.views.has(column.table?.toLowerCase() ?? '')) return 'tagged'
      return schema.isRowid(column) ? 'bare' : 'quoted'
    })
    this.#statement = this.#carriages.every((carriage) => carriage === 'bare')
      ? written
      : engine.prepare(wrapQuery(text, this.#carriages))
    if (compound) this.#unwrapped = written
    if (this.reusable)
      this.#template = () => new TemplatedRows(text, written.columns, this.#carriages)
  }

  /** With `mayRestart` it may throw `Misfit`, and its rows must be taken through `nextJoined`. */
  start(stmt: InlineStmt, mayRestart: boolean): void {
    this.#args = bind(this.#parameters, stmt)
    if (mayRestart && this.#rowsServed > ROWS_BEFORE_TEMPLATES) this.#prepareTemplates()
    this.#using = mayRestart ? this.#templated : undefined
    ;(this.#using?.statement ?? this.#statement)?.start(this.#args)
    this.#count = FETCH.first
    this.fetched = this.#fetchedUnwrapped = 0
    this.done = this.#statement === undefined
  }

  /** The next rows, each as JSON. Call until `done`, and then `finish`. */
  next(): string[] {
    const rows = (this.#statement as EngineStatement).next(this.#count)
    if (this.#unwrapped) this.#restoreIntegers(rows, this.#unwrapped)
    const encoded = rows.map((row) => rowJson(row, this.#carriages))
    this.#advance(
      rows.length,
      encoded.reduce((chars, json) => chars + json.length, 0),
    )
    return encoded
  }

  /** As `next`, separated by commas. */
  nextJoined(): string {
    if (!this.#using) return this.next().join()
    const rows = this.#using.statement.next(this.#count)
    try {
      const json = this.#using.rows.json(rows)
      this.#advance(rows.length, json.length)
      return json
    } catch (error) {
      if (error instanceof Misfit) this.#templated = undefined
      throw error
    }
  }

  /** Call after the last row, and after a failure. */
  finish(): void {
    this.#engine.halt()
    this.done = true
  }

  #advance(rows: number, chars: number): void {
    this.fetched += rows
    this.#rowsServed += rows
    this.done = rows < this.#count
    this.#count = Math.min(Math.ceil((FETCH.chars * rows) / (chars + 1)), FETCH.most)
  }

  /** Tried once, because it costs another prepare. */
  #prepareTemplates(): void {
    const rows = this.#template?.()
    this.#template = undefined
    if (!rows || rows.cellsPerRow === this.#carriages.length) return
    this.#templated = { rows, statement: this.#engine.prepare(rows.sql) }
  }

  /**
   * Wrapped, a compound select whose first arm is REAL turns the other arms' integers into floats.
   * So where a whole float shows, the query as written says which it was.
   */
  #restoreIntegers(rows: Row[], unwrapped: EngineStatement): void {
    if (!rows.some((row) => row.some(Number.isInteger))) return
    if (this.volatile) throw new NotLocal('origin-only')
    if (this.#fetchedUnwrapped === 0) unwrapped.start(this.#args)
    while (this.#fetchedUnwrapped < this.fetched) {
      const count = Math.min(this.fetched - this.#fetchedUnwrapped, FETCH.most)
      unwrapped.next(count)
      this.#fetchedUnwrapped += count
    }
    const written = unwrapped.next(rows.length)
    this.#fetchedUnwrapped += rows.length
    for (const [at, row] of rows.entries()) {
      for (const [index, cell] of row.entries()) {
        if (!Number.isInteger(cell)) continue
        const original = written[at]?.[index] ?? null
        if (Number(original) !== cell) throw new NotLocal('origin-only')
        row[index] = original
      }
    }
  }
}
