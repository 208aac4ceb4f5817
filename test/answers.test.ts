import { Database } from 'bun:sqlite'
import { beforeAll, describe, expect, test } from 'bun:test'
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { comparable, cursor, query, run, series, text } from './support/hrana.ts'
import { ORIGINS, Rig, tempFolder } from './support/rig.ts'

/** Reads that a replica could easily get wrong, or send to the origin for no reason. */

describe.each(ORIGINS)('in front of %s', (kind) => {
  const rig = new Rig('all')
  let origin
  let node
  beforeAll(async () => {
    origin = await rig.origin(kind)
    await run(
      origin,
      `CREATE TABLE a (name); INSERT INTO a VALUES ('bob'), ('Ann'), ('Cy');
       CREATE TABLE b (name); INSERT INTO b VALUES ('Bob'), ('ann'), ('Cy');
       CREATE TABLE g (a INT, c REAL AS (a * 2)); INSERT INTO g VALUES (2), (1);
       CREATE VIEW doubled AS SELECT c FROM g ORDER BY a;
       CREATE TABLE ev (at TEXT, kind TEXT, amount REAL, report); INSERT INTO ev VALUES ('2030-03-04', 'report', 5, 1);
       CREATE VIEW report AS SELECT name FROM pragma_database_list;`,
    )
    node = await rig.node(origin)
  })

  async function expectAsOrigin(sql, route = 'local') {
    const [ours, theirs] = await Promise.all([query(node, sql), query(origin, sql)])
    expect([comparable(ours.results), ours.route]).toEqual([comparable(theirs.results), route])
    return ours
  }

  test.each([
    ['UNION', 5],
    ['INTERSECT', 1],
    ['EXCEPT', 2],
  ])('%s with a collation in its ORDER BY compares as the columns do', async (operator, count) => {
    const sql = `SELECT name FROM a ${operator} SELECT name FROM b ORDER BY name COLLATE nocase`
    expect((await expectAsOrigin(sql)).rows).toHaveLength(count)
    expect((await expectAsOrigin(`SELECT * FROM (${sql})`)).rows).toHaveLength(count)
    await expectAsOrigin(`SELECT name FROM b WHERE name IN (${sql})`)
    await expectAsOrigin(`WITH w AS (${sql}) SELECT * FROM w`)
    expect((await cursor(node, [sql])).entries).toHaveLength(count + 2)
  })

  test.each(['SELECT c FROM g ORDER BY a', 'SELECT * FROM doubled'])(
    "%s keeps the engine's integers in a generated REAL column",
    async (sql) => {
      const { results } = await expectAsOrigin(sql)
      expect(results[0].response.result.rows[0]).toEqual([{ type: 'integer', value: '2' }])
    },
  )

  test.each([
    'SELECT amount FROM ev GROUP BY kind HAVING amount NOT IN (SELECT a FROM g)',
    'SELECT max(at), amount IN (SELECT a FROM g), amount FROM ev',
  ])("%s keeps the engine's integer in a REAL column", async (sql) => {
    const { results } = await expectAsOrigin(sql)
    expect(results[0].response.result.rows[0].at(-1)).toEqual({ type: 'integer', value: '5' })
  })

  test.each([
    'SELECT date(at), amount FROM ev UNION ALL SELECT date(at), 1 FROM ev',
    "SELECT amount FROM ev WHERE kind = 'report'",
    "SELECT report, 'report' FROM ev WHERE kind IN ('fsdir', 'report') AND kind IS DISTINCT FROM 'dbstat'",
    'WITH log(a) AS (SELECT 1), changes(b) AS NOT MATERIALIZED (SELECT 2) SELECT * FROM log, changes',
    "SELECT 'localtime', 'pragma_x', 1 AS floor",
  ])('%s is local', (sql) => expectAsOrigin(sql))

  test.each([
    'SELECT * FROM report',
    "SELECT * FROM 'report'",
    "SELECT 1 FROM ev JOIN a ON 1, (main.'REPORT')",
    "SELECT 'main' IN 'report'",
  ])('%s reads an origin-only view, and goes there', (sql) => expectAsOrigin(sql, 'origin'))

  test('a long cursor whose last step is for the origin runs there as a whole', async () => {
    const { entries, route } = await cursor(node, [series(20_000), 'SELECT * FROM report'])
    expect([route, entries.at(-2).row]).toEqual(['origin', [text('main')]])
  })
})

describe("when the planner's statistics change with no DDL", () => {
  const rig = new Rig('each')

  test('a reader that has run a query takes the new plan', async () => {
    // sqld refuses ANALYZE, so the database comes to it with statistics.
    const folder = join(tempFolder(), 'sqld')
    mkdirSync(join(folder, 'dbs', 'default'), { recursive: true })
    const file = new Database(join(folder, 'dbs', 'default', 'data'))
    file.run(`PRAGMA journal_mode = WAL; CREATE TABLE t (a, b, v); CREATE INDEX by_a ON t (a, v);
      CREATE INDEX by_b ON t (b, v DESC); INSERT INTO t VALUES (1, 1, 'first'), (1, 1, 'last'); ANALYZE;
      DROP TABLE IF EXISTS sqlite_stat4`)
    file.close()
    const origin = await rig.sqld({ folder })
    const node = await rig.node(origin, { NEARSIDE_READERS: '1' })
    const sql = 'SELECT v FROM t WHERE a = 1 AND b = 1 LIMIT 1'
    for (const [index, expected] of [
      ['by_a', 'first'],
      ['by_b', 'last'],
      ['by_a', 'first'],
    ]) {
      await run(
        node,
        `UPDATE sqlite_stat1 SET stat = iif(idx = '${index}', '9000 1 1', '9000 9000 1')`,
      )
      expect((await query(origin, sql)).value).toBe(expected)
      expect(await query(node, sql)).toMatchObject({ value: expected, route: 'local' })
    }
  })
})
