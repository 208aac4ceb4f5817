import type { Cell, EngineColumn, Row } from './engine.ts'
import { type CellEncoding, encodeColumn, selectFrom, valueJson } from './wrapper.ts'

/**
 * A faster way out of the engine for a query that returns many rows. Crossing into JavaScript costs
 * more for each cell than the query does, so SQLite writes the JSON for each run of columns that are
 * declared INTEGER or TEXT. It cannot write floats exactly, so other columns still cross as cells.
 */

/** A value is not of its column's declared type. The query must run again without templates. */
export class TypeMismatch extends Error {}

/** The most columns in one template: well within SQLite's limit on a function's arguments. */
const LONGEST_RUN = 50

const TEMPLATES = {
  integer: {
    json: '{"type":"integer","value":"%s"}',
    argument: (column: string) => column,
    fits: (column: string) => `(typeof(${column})='integer' OR ${column} IS NULL)`,
  },
  text: {
    json: '{"type":"text","value":%s}',
    argument: (column: string) => `json_quote(${column})`,
    // Text sorts after numbers and before blobs. The plus keeps the column's affinity out of it.
    fits: (column: string) => `(+${column}>='' AND +${column}<x'') IS NOT 0`,
  },
}

type Template = (typeof TEMPLATES)[keyof typeof TEMPLATES]

interface Member {
  name: string
  encoding: CellEncoding
  template: Template
}

function templateFor({ type }: EngineColumn, encoding: CellEncoding): Template | undefined {
  if (encoding === 'tagged') return undefined
  if (/INT/i.test(type ?? '')) return TEMPLATES.integer
  return /CHAR|CLOB|TEXT/i.test(type ?? '') ? TEMPLATES.text : undefined
}

function runSql(run: Member[]): string {
  const json = run.map(({ template }) => template.json)
  const values = run.map(({ name, template }) => template.argument(name))
  const checks = run
    .filter(({ encoding }) => encoding !== 'bare')
    .map(({ name, template }) => template.fits(name))
  return `CASE WHEN ${checks.join(' AND ') || 1} THEN format('${json}',${values}) END`
}

export class TemplatedRows {
  readonly sql: string
  /** The encoding of each cell of a row. Undefined for a run of columns. */
  readonly #cells: (CellEncoding | undefined)[]

  constructor(query: string, columns: EngineColumn[], encodings: CellEncoding[]) {
    const parts: (Member[] | Omit<Member, 'template'>)[] = []
    for (const [index, encoding] of encodings.entries()) {
      const name = `c${index}`
      const template = templateFor(columns[index] as EngineColumn, encoding)
      const last = parts.at(-1)
      if (!template) parts.push({ name, encoding })
      else if (Array.isArray(last) && last.length < LONGEST_RUN)
        last.push({ name, encoding, template })
      else parts.push([{ name, encoding, template }])
    }
    const selected = parts.map((part) =>
      Array.isArray(part) ? runSql(part) : encodeColumn(part.name, part.encoding),
    )
    this.sql = selectFrom(query, encodings.length, selected)
    this.#cells = parts.map((part) => (Array.isArray(part) ? undefined : part.encoding))
  }

  get cellsPerRow(): number {
    return this.#cells.length
  }

  /** The rows as Hrana's JSON, separated by commas. */
  json(rows: Row[]): string {
    let json = ''
    for (const row of rows) {
      for (let index = 0; index < row.length; index++) {
        const cell = row[index] as Cell
        const encoding = this.#cells[index]
        if (!encoding && cell === null) throw new TypeMismatch()
        json += index > 0 ? ',' : json ? '],[' : '['
        json += encoding ? valueJson(cell, encoding) : cell
      }
    }
    if (!json) return json
    // Quotes inside a string are escaped, so these can only be what a template made of a NULL.
    return `${json}]`.replace(/"integer","value":""|"text","value":null/g, '"null"')
  }
}
