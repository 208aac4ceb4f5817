import { garbage } from '../garbage.ts'
import type { InlineStmt } from '../hrana/types.ts'
import { classifyTokens, type StatementKind } from '../sql/classify.ts'
import { parametersOf } from '../sql/parameters.ts'
import { featuresOf } from '../sql/probes.ts'
import { keywordOf, splitStatements, textOf } from '../sql/split.ts'
import { Trait } from '../sql/traits.ts'
import { AsWritten, planOf } from './as-written.ts'
import { bind } from './bind.ts'
import type { Engine, EngineColumn, EngineStatement } from './engine.ts'
import { NotLocal, StatementError } from './failure.ts'
import { limitOf } from './packed/limit.ts'
import { type PackedResult, PackedRows } from './packed/rows.ts'
import { packedColumn } from './packed/sql.ts'
import type { Framing } from './packed/unpack.ts'
import type { Schema } from './schema.ts'
import { type CellEncoding, rowJson, wrapQuery, wrapSubquery } from './wrapper.ts'

/** How many rows are fetched at a time: few at first, then as many as make about this much JSON. */
const FETCH = { first: 4, chars: 128 * 1024 }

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
  readonly #packed: PackedRows | undefined
  #chars = 0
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
    const isReplanned = isNested && planOf(engine, text) !== planOf(engine, wrapped)
    // In these, SQLite can leave an integer in a REAL column. A subquery does so to an aggregate's.
    const mayTurnIntegers =
      compound || constructs.has('generated real') || (isNested && constructs.has('aggregate'))
    if (!isReplanned && !mayTurnIntegers)
      this.#packed = new PackedRows(engine, {
        text,
        limit: limitOf(sql, tokens),
        columns: written.columns.map((column, at) =>
          packedColumn(column, this.#encodings[at] as CellEncoding),
        ),
        showsRecords:
          !isNested &&
          !constructs.has('aggregate') &&
          written.columns.every((column) => schema.isInRecord(column)),
      })
    else if (!isBare) this.#asWritten = new AsWritten(written, isReplanned)
  }

  /** Runs the query the fast way, if that suits it and its JSON has at most `mostBytes`. */
  runPacked(stmt: InlineStmt, framing: Framing, mostBytes: number): PackedResult | undefined {
    if (!this.#packed?.isWorthTrying()) return undefined
    return this.#packed.run(bind(this.#parameters, stmt), framing, mostBytes)
  }

  start(stmt: InlineStmt): void {
    const args = bind(this.#parameters, stmt)
    this.#asWritten?.reset(args)
    this.#statement?.start(args)
    this.#count = FETCH.first
    this.fetched = this.#chars = 0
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

  /** Ends the statement. Call after the last row, and after a failure. */
  finish(): void {
    this.#engine.halt()
    this.done = true
  }

  #advance(rows: number, chars: number): void {
    garbage.note(chars)
    if (garbage.isDue) garbage.collect()
    this.fetched += rows
    this.#chars += chars
    this.done = rows < this.#count
    if (this.done) this.#packed?.noteRun(this.fetched, this.#chars)
    this.#count = Math.min(Math.ceil((FETCH.chars * rows) / (chars + 1)), Query.rowsAtOnce)
  }
}
