import { foldCase, tokenize } from '../../sql/tokenize.ts'
import { traitsOf } from '../../sql/traits.ts'
import type { Engine, EngineColumn } from './engine.ts'

/** What a reader needs to know of one version of the schema. */
export class Schema {
  /** The traits of views and virtual tables by folded name, with those of all that they use. */
  readonly views = new Map<string, number>()
  readonly isUtf8: boolean
  readonly #engine: Engine
  readonly #rowids = new Map<string, string | undefined>()

  constructor(engine: Engine) {
    this.#engine = engine
    // Running this also makes SQLite drop its own copy of an older schema.
    const definitions = engine
      .prepare(
        `SELECT CAST(name AS BLOB), CAST(sql AS BLOB) FROM sqlite_schema
         WHERE type = 'view' OR (type = 'table' AND rootpage = 0)`,
      )
      .all()
      .map(([name, text]) => {
        const sql = String(text)
        return { name: foldCase(String(name)), sql, tokens: [...tokenize(sql)] }
      })
    this.isUtf8 = engine.prepare('PRAGMA encoding').all()[0]?.[0] === 'UTF-8'
    for (let changed = true; changed; ) {
      changed = false
      for (const { name, sql, tokens } of definitions) {
        const traits = traitsOf(sql, tokens, this.views)
        changed ||= traits !== (this.views.get(name) ?? 0)
        this.views.set(name, traits)
      }
    }
  }

  /** Whether the column shows a table's INTEGER PRIMARY KEY, which holds nothing but integers. */
  isRowid({ table, column, type }: EngineColumn): boolean {
    if (table === null || type?.toUpperCase() !== 'INTEGER') return false
    if (!this.#rowids.has(table)) this.#rowids.set(table, this.#rowidOf(table))
    return this.#rowids.get(table) === column
  }

  /** A primary key that is not the rowid has an index. */
  #rowidOf(table: string): string | undefined {
    const [row] = this.#engine
      .prepare(
        `SELECT name FROM pragma_table_info(?1) WHERE pk = 1
         AND NOT EXISTS (SELECT 1 FROM pragma_index_list(?1) WHERE origin = 'pk')
         AND EXISTS (SELECT 1 FROM sqlite_schema WHERE name = ?1 AND rootpage > 0)`,
      )
      .all([table])
    return row?.[0] as string | undefined
  }
}
