import { quoteName } from '../../../sql/quote.ts'
import { type Cell, cellText } from '../../sql/cells.ts'
import { call, Refused } from '../api.ts'
import type { Place } from '../place.ts'
import { state } from '../state.ts'
import type { Relation, Result, SqlAnswer, TablePage } from '../types.ts'

/** The queries with which the page looks at a database. */

export const PAGE_ROWS = 50

/** What each of the Data tab's readings must have been asked for, to be shown at this place. */
export function keysOf({
  database,
  table,
  row,
}: Place): Record<'relations' | 'total' | 'page', string> {
  return {
    relations: JSON.stringify([database]),
    total: JSON.stringify([database, table]),
    page: JSON.stringify([database, table, row]),
  }
}

export function textsOf(row: Cell[]): string[] {
  return row.map(cellText)
}

const literal = (text: string): string => `'${text.replaceAll("'", "''")}'`

/** The fields that aim a request's SQL at a database. */
export function targetOf(database: string): object {
  return { database, bookmark: state.bookmarks.get(database) }
}

function ask(database: string, statements: string[], all = false): Promise<SqlAnswer> {
  return call<SqlAnswer>('POST', 'sql', { sql: statements.join(';\n'), ...targetOf(database), all })
}

function resultsOf({ results, error }: SqlAnswer): Result[] {
  if (error !== null) throw new Refused(error, 'SQL', 400)
  return results
}

export async function relationsOf(database: string): Promise<Relation[]> {
  const answer = await ask(
    database,
    [
      `SELECT name, type FROM sqlite_schema
     WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite\\_%' ESCAPE '\\' ORDER BY name COLLATE NOCASE`,
      `SELECT s.name, c.name FROM sqlite_schema s, pragma_table_info(s.name) c
     WHERE s.type = 'table' AND s.rootpage > 0`,
    ],
    true,
  )
  // The columns are only for completion, so the list does without them if they fail.
  const [names, columns] = answer.results.length > 0 ? answer.results : resultsOf(answer)
  const byTable = Map.groupBy(columns?.rows.map(textsOf) ?? [], ([table]) => table)
  return (names?.rows ?? []).map((row) => {
    const [name = '', type] = textsOf(row)
    const own = byTable.get(name)?.map(([, column = '']) => column) ?? []
    return { name, isView: type === 'view', columns: own }
  })
}

export async function pageOf(database: string, table: string, row: number): Promise<TablePage> {
  const answer = await ask(database, [
    `SELECT name AS "Name", type AS "Type",
       trim(iif(pk, 'PRIMARY KEY ', '') || iif("notnull", 'NOT NULL ', '') || iif(hidden > 1, 'GENERATED', '')) AS "Constraints",
       coalesce(dflt_value, '') AS "Default"
     FROM pragma_table_xinfo(${literal(table)}) WHERE hidden != 1`,
    `SELECT i.name AS "Name",
       (SELECT group_concat(coalesce(c.name, '(expression)'), ', ') FROM pragma_index_info(i.name) c) AS "Columns",
       trim(iif(i."unique", 'UNIQUE ', '') || iif(i.partial, 'partial', '')) AS "Kind"
     FROM pragma_index_list(${literal(table)}) i ORDER BY 1`,
    `SELECT * FROM ${quoteName(table)} LIMIT ${PAGE_ROWS + 1} OFFSET ${row - 1}`,
  ])
  const [columns, indexes, found] = resultsOf(answer) as [Result, Result, Result]
  // The node gives fewer rows if they are very large.
  const rows = found.rows.slice(0, PAGE_ROWS)
  return { rows: { ...found, rows }, hasMore: found.rowCount > rows.length, columns, indexes }
}

export async function totalOf(database: string, table: string): Promise<number> {
  const [result] = resultsOf(await ask(database, [`SELECT count(*) FROM ${quoteName(table)}`]))
  return Number(textsOf(result?.rows[0] ?? []))
}
