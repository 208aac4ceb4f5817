import { type Definition, definitionOf, mayReadColumns } from '../sql/definition.ts'
import { type References, referencesOf } from '../sql/references.ts'
import { foldCase, type Token } from '../sql/tokenize.ts'
import type { Engine, EngineColumn } from './engine.ts'

/** What a reader needs to know of one version of the schema. */
export class Schema {
  readonly isUtf8: boolean
  /** Whether ANALYZE has left statistics, by which the planner chooses. */
  readonly hasStatistics: boolean
  readonly #engine: Engine
  /** The tables and views by folded name. Each is parsed when a query first names it. */
  readonly #objects = new Map<string, { sql: string; isStored: boolean; parsed?: Definition }>()
  readonly #rowids = new Map<string, string | undefined>()

  constructor(engine: Engine) {
    this.#engine = engine
    // Running this also makes SQLite drop its own copy of an older schema.
    const rows = engine
      .prepare(
        `SELECT CAST(name AS BLOB), CAST(sql AS BLOB), rootpage FROM sqlite_schema
         WHERE type IN ('table', 'view')`,
      )
      .all()
    for (const [name, sql, rootPage] of rows)
      this.#objects.set(foldCase(String(name)), { sql: String(sql), isStored: Boolean(rootPage) })
    this.hasStatistics = this.#objects.has('sqlite_stat1')
    this.isUtf8 = engine.prepare('PRAGMA encoding').all()[0]?.[0] === 'UTF-8'
  }

  /** What a statement names, with all that its views, virtual tables and generated columns do. */
  referencesOf(sql: string, tokens: Token[]): References {
    const found = referencesOf(sql, tokens)
    const texts = [sql]
    const generated: Definition['generated'][] = []
    // A set's loop also visits what is added to it meanwhile.
    for (const name of found.tables) {
      const object = this.#objects.get(name)
      if (!object) continue
      object.parsed ??= definitionOf(object.sql)
      addTo(found, object.parsed.always)
      if (!object.isStored) texts.push(object.sql)
      if (object.parsed.generated.columns.length > 0) generated.push(object.parsed.generated)
    }
    for (const { columns, references } of generated) {
      if (texts.some((text) => mayReadColumns(text, columns))) addTo(found, references)
    }
    return found
  }

  /** Whether it is a view or a virtual table, whose values no table's record has held. */
  isComputed(table: string): boolean {
    return this.#objects.get(foldCase(table))?.isStored === false
  }

  /** Whether the column shows a value as a table's record holds it, with nothing computed. */
  isInRecord({ table }: EngineColumn): boolean {
    const object = table === null ? undefined : this.#objects.get(foldCase(table))
    return object?.isStored === true && object.parsed?.generated.columns.length === 0
  }

  /** Whether the column shows a table's INTEGER PRIMARY KEY, which holds nothing but integers. */
  isRowid({ table, column, type }: EngineColumn): boolean {
    if (table === null || type?.toUpperCase() !== 'INTEGER') return false
    if (!this.#rowids.has(table)) this.#rowids.set(table, this.#rowidOf(table))
    return this.#rowids.get(table) === column
  }

  /**
   * The name of a table's rowid column, if it has one. A primary key that is not the rowid has an
   * index.
   */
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

function addTo(found: References, { functions, tables, constructs }: References): void {
  for (const name of functions) found.functions.add(name)
  for (const name of tables) found.tables.add(name)
  for (const construct of constructs) found.constructs.add(construct)
}
