import { garbage } from '../garbage.ts'
import type { InlineStmt } from '../hrana/types.ts'
import { classifyTokens, type StatementKind } from '../sql/classify.ts'
import { parametersOf } from '../sql/parameters.ts'
import { featuresOf } from '../sql/probes.ts'
import { keywordOf, splitStatements, textOf } from '../sql/split.ts'
import { Trait } from '../sql/traits.ts'
import { AsWritten, isPlannedAlike } from './as-written.ts'
import { bind } from './bind.ts'
import type { Engine, EngineColumn, EngineStatement } from './engine.ts'
import { NotLocal, StatementError } from './failure.ts'
import type { Schema } from './schema.ts'
import { TemplatedRows, TypeMismatch } from './templates.ts'
import { type CellEncoding, rowJson, wrapQuery, wrapSubquery } from './wrapper.ts'

/** How many rows are fetched at a time: few at first, then as many as make about this much JSON. */
const FETCH = { first: 4, chars: 128 * 1024 }
const ROWS_BEFORE_TEMPLATES = 200

interface Templated {
  rows: TemplatedRows
  statement: EngineStatement
}

export function colsJson(columns: EngineColumn[]): string {
  return JSON.stringify(columns.map(({ name, type }) => ({ name, decltype: type })))
}

function namesAsSubquery(engine: Engine, query: string): string[] {
  return engine.prepare(`SELECT * FROM (${query})`).columns.map(({ name }) => name)
}

/** One statement of a caller's, prepared. The reader decides again that it is a read. */
export class Query {
  /** See `MemoryLimits.rowsAtOnce`. */
  static rowsAtOnce = FETCH.first
  readonly kind: StatementKind
  readonly volatile: boolean
  readonly textAsBytes: boolean
  /** The functions and constructs that it uses, which the origin may mean something else by. */
  readonly features: string[]
  readonly colsJson: string = '[]'
  /** Whether it may be run again. A PRAGMA may not: it is answered while it is prepared. */
  readonly reusable: boolean
  readonly #engine: Engine
  readonly #parameters: (string | null)[]
  readonly #encodings: CellEncoding[] = []
  readonly #statement: EngineStatement | undefined
  /** Set if the wrapper may change the rows. */
  readonly #asWritten: AsWritten | undefined
  #template: (() => TemplatedRows) | undefined
  #templated: Templated | undefined
  #using: Templated | undefined
  #rowsServed = 0
  #count = 0
  /** Rows since the start. */
  fetched = 0
  done = true

  constructor(engine: Engine, schema: Schema, sql: string, textAsBytes: boolean) {
    const [tokens, second] = splitStatements(sql)
    if (!tokens) {
      throw new StatementError('SQL_NO_STATEMENT', 'SQL string does not contain any statement')
    }
    if (second) {
      throw new StatementError('SQL_MANY_STATEMENTS', 'SQL string contains more than one statement')
    }
    const references = schema.referencesOf(sql, tokens)
    const { kind, local, traits } = classifyTokens(sql, tokens, references)
    if (!local || !schema.isUtf8 || sql.includes('\0')) {
      throw new NotLocal(traits & Trait.counters ? 'counters' : 'origin-only')
    }
    this.#engine = engine
    this.kind = kind
    this.textAsBytes = textAsBytes
    this.features = featuresOf(references)
    this.volatile = (traits & Trait.volatile) !== 0
    this.reusable = keywordOf(sql, tokens[0]) !== 'pragma'
    this.#parameters = parametersOf(sql, tokens)
    if (kind !== 'read') return

    // A column's name can take in the comment after it, so the text is prepared to its end.
    const written = engine.prepare(sql.slice(tokens[0]?.start))
    const text = textOf(sql, tokens)
    const { constructs } = references
    const compound = constructs.has('compound')
    this.colsJson = colsJson(written.columns)
    this.#encodings = written.columns.map((column) => {
      if (!this.reusable) return 'bare'
      if (textAsBytes || compound || column.column === null) return 'tagged'
      if (schema.isComputed(column.table ?? '')) return 'tagged'
      return schema.isRowid(column) ? 'bare' : 'quoted'
    })
    const isBare = this.#encodings.every((encoding) => encoding === 'bare')
    const isCollated = compound && constructs.values().some((each) => each.startsWith('collation'))
    const wrapped = isCollated
      ? wrapSubquery(text, namesAsSubquery(engine, text), this.#encodings)
      : wrapQuery(text, this.#encodings)
    this.#statement = isBare ? written : engine.prepare(wrapped)
    if (!this.reusable) return
    const isNested = compound || constructs.has('subquery')
    const isReplanned = isNested && !isPlannedAlike(engine, text, wrapped)
    // In these, SQLite can leave an integer in a REAL column. A subquery does so to an aggregate's.
    const mayTurnIntegers =
      compound || constructs.has('generated real') || (isNested && constructs.has('aggregate'))
    if (!isReplanned && !mayTurnIntegers)
      this.#template = () => new TemplatedRows(text, written.columns, this.#encodings)
    else if (!isBare) this.#asWritten = new AsWritten(written, isReplanned)
  }

  /**
   * Starts the query. With `mayRestart` it may throw `TypeMismatch`, and its rows must be taken
   * through `nextJoined`.
   */
  start(stmt: InlineStmt, mayRestart: boolean): void {
    const args = bind(this.#parameters, stmt)
    this.#asWritten?.reset(args)
    if (mayRestart && this.#rowsServed > ROWS_BEFORE_TEMPLATES) this.#prepareTemplates()
    this.#using = mayRestart ? this.#templated : undefined
    ;(this.#using?.statement ?? this.#statement)?.start(args)
    this.#count = FETCH.first
    this.fetched = 0
    this.done = this.#statement === undefined
  }

  /** The next rows, each as JSON. Call until `done`, and then `finish`. */
  next(): string[] {
    const rows = (this.#statement as EngineStatement).next(this.#count)
    const encode = (): string[] => rows.map((row) => rowJson(row, this.#encodings))
    // Encoding throws on text that the query as written could not hand over.
    let encoded = encode()
    if (this.#asWritten?.reconcile(rows, this.#encodings, this.fetched, rows.length < this.#count))
      encoded = encode()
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
      if (error instanceof TypeMismatch) this.#templated = undefined
      throw error
    }
  }

  /** Ends the statement. Call after the last row, and after a failure. */
  finish(): void {
    this.#engine.halt()
    this.done = true
  }

  #advance(rows: number, chars: number): void {
    garbage.note(chars)
    if (garbage.isDue) garbage.collect()
    this.fetched += rows
    this.#rowsServed += rows
    this.done = rows < this.#count
    this.#count = Math.min(Math.ceil((FETCH.chars * rows) / (chars + 1)), Query.rowsAtOnce)
  }

  /** Switches to JSON templates. It is tried once, because it costs another prepare. */
  #prepareTemplates(): void {
    const rows = this.#template?.()
    this.#template = undefined
    if (!rows || rows.cellsPerRow === this.#encodings.length) return
    this.#templated = { rows, statement: this.#engine.prepare(rows.sql) }
  }
}
