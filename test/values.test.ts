import { beforeAll, describe, expect, test } from 'bun:test'
import {
  AUTOCOMMIT,
  batch,
  blob,
  CLOSE,
  comparable,
  describeSql,
  execute,
  float,
  int,
  NULL,
  pipeline,
  query,
  run,
  sequence,
  series,
  text,
  when,
} from './support/hrana.ts'
import { ORIGINS, Rig } from './support/rig.ts'

describe.each(ORIGINS)('in front of %s', (kind) => {
  const rig = new Rig('all')
  let origin
  let node

  beforeAll(async () => {
    origin = await rig.origin(kind)
    await run(
      origin,
      `CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT, n INTEGER, r REAL, b BLOB, at DATETIME, u);
     INSERT INTO t VALUES
       (1, 'plain', 1, 1.5, x'00ff', '2026-01-02 03:04:05', 2.0),
       (2, 'a' || char(0) || 'b', 'n' || char(0) || 'm', 2, x'', NULL, x'61'),
       (9007199254740993, '"é\\ 😀' || char(10, 1, 127, 8232, 65279), 9223372036854775807, 1e300, NULL, 7, '[1]'),
       (-9223372036854775808, '', -9223372036854775808, -0.25, 'text in a blob', 1.25, char(65279));
     CREATE TABLE docs (body TEXT, tags AS (json(body -> '$.tags')), list TEXT AS (json_array(body)));
     INSERT INTO docs (body) VALUES ('{"tags":["x",{"y":1}]}');
     CREATE TABLE keyed (id INTEGER PRIMARY KEY DESC, v);
     INSERT INTO keyed VALUES ('k' || char(0) || 'k', 1);
     CREATE TABLE bad (id INTEGER PRIMARY KEY, v TEXT);
     INSERT INTO bad VALUES (1, 'fine'), (2, CAST(x'61ff62' AS TEXT));
     CREATE VIEW mixed AS SELECT r AS v FROM t UNION ALL SELECT 1 UNION ALL SELECT json('[2]');
     CREATE VIRTUAL TABLE search USING fts5(body);
     INSERT INTO search VALUES ('edge replica'), ('origin');
     CREATE TABLE vectors (v F32_BLOB(2));
     INSERT INTO vectors VALUES (vector('[1,2]'));`,
    )
    node = await rig.node(origin)
  })

  async function expectAsOrigin(requests, route) {
    const [ours, theirs] = await Promise.all(
      [node, origin].map((each) => pipeline(each, [...requests, CLOSE])),
    )
    expect(theirs.status).toBe(200)
    expect(comparable(ours.results)).toEqual(comparable(theirs.results))
    expect(ours.route).toBe(route)
    return ours.results
  }

  const named = (sql, values, args?) =>
    execute(sql, args, {
      named_args: Object.entries(values).map(([name, value]) => ({ name, value })),
    })
  const megabyte = Buffer.alloc(1024 * 1024, 'nearside\xff', 'latin1').toString('base64')

  describe("a local read gives the origin's answer", () => {
    test.each([
      'SELECT * FROM t',
      'SELECT rowid, * FROM keyed',
      'SELECT * FROM docs',
      'SELECT key, value, type FROM docs, json_each(docs.tags)',
      "SELECT json('[1]'), json_object('a', 1), (SELECT tags FROM docs), body -> '$.tags' FROM docs",
      'SELECT * FROM mixed',
      'SELECT r FROM t UNION ALL SELECT 1 UNION ALL SELECT 3.0',
      `SELECT r FROM t WHERE id = 1 UNION ALL SELECT * FROM (${series(300, 'iif(x > 200, x, 0.5)')})`,
      'VALUES (1, 2.0), (2.0, 1)',
      'SELECT 2.0, 1e999, -1e999, -0.0, 1e21, 1e-7, 0.1 + 0.2, 123456789012345680.0',
      "SELECT CAST(0.1 + 0.2 AS TEXT), json_array(0.1 + 0.2), printf('%.20f', 0.1)",
      'SELECT a FROM t WHERE 0',
      'SELECT a, a, id AS a FROM t ORDER BY id DESC',
      'SELECT DISTINCT typeof(u) FROM t ORDER BY 1 DESC LIMIT 2 OFFSET 1',
      'SELECT at, max(id), count(*) OVER () FROM t GROUP BY at',
      "SELECT 'delete'",
      "SELECT replace(a,'x','y') FROM t WHERE id = 1",
      '/* before */ SELECT 1 + 1 -- after',
      '; SELECT id /* c */ FROM t;; -- end',
      'WITH x AS (SELECT 1 AS one) SELECT * FROM x',
      "SELECT highlight(search, 0, '[', ']'), rank < 0 FROM search WHERE search MATCH 'edge'",
      "SELECT vector_extract(v), vector_distance_cos(v, vector('[2,4]')) < 0.001 FROM vectors",
      'PRAGMA table_info(t)',
      'PRAGMA table_info(missing)',
      "SELECT name FROM pragma_table_xinfo('docs')",
      'SELECT type, name, sql FROM sqlite_schema',
      'SELECT v FROM bad WHERE id = 1',
      series(1000, 'x, x * 0.5, hex(x)'),
    ])('%s', async (sql) => {
      await expectAsOrigin([execute(sql)], 'local')
      await expectAsOrigin([describeSql(sql.replace(/^;/, ''))], 'local')
    })

    test.each([
      [
        '64-bit integers',
        execute('SELECT ?, ?, ?', [int(2n ** 53n + 1n), int(2n ** 63n - 1n), int(-(2n ** 63n))]),
      ],
      ['a large rowid', execute('SELECT id FROM t WHERE id = ?', [int(9007199254740993n)])],
      ['an integer', execute('SELECT typeof(?1), ?1 / 2', [int(5)])],
      ['a whole float', execute('SELECT typeof(?1), ?1 / 2', [float(5)])],
      ['minus zero', execute('SELECT ?', [float(-0)])],
      ['an empty blob', execute('SELECT ?1, typeof(?1)', [blob('')])],
      ['a padded blob', execute('SELECT ?', [blob('YQ==')])],
      ['an unpadded blob', execute('SELECT ?', [blob('YWI')])],
      ['a 1 MB blob', execute('SELECT ?', [blob(megabyte)])],
      ['text with a NUL', execute('SELECT ?1, length(CAST(?1 AS BLOB))', [text('a\0b')])],
      ['empty text and null', execute('SELECT ?, ?', [text(''), NULL])],
      [
        'names with a prefix',
        named('SELECT :a, @b, $c', { ':a': int(1), '@b': int(2), $c: int(3) }),
      ],
      ['names without one', named('SELECT :a, @b, :a', { a: int(1), b: int(2) })],
      ['want_rows: false', execute('SELECT 1', [], { want_rows: false })],
    ])('with %s', (_, request) => expectAsOrigin([request], 'local'))

    test('text is not cut at a NUL', async () => {
      expect((await query(node, 'SELECT a FROM t WHERE id = 2')).value).toBe('a\0b')
    })

    test('for a batch with conditions, a sequence and a transaction of reads', async () => {
      const ok = (step) => ({ type: 'ok', step })
      const steps = batch(
        'BEGIN TRANSACTION READONLY',
        when(ok(0), 'SELECT 1'),
        when({ type: 'is_autocommit' }, 'SELECT 2'),
        when({ type: 'and', conds: [ok(1), { type: 'error', step: 2 }] }, 'SELECT 3'),
        when({ type: 'or', conds: [] }, 'SELECT 4'),
        when(ok(3), 'COMMIT'),
        when({ type: 'not', cond: ok(5) }, 'ROLLBACK'),
      )
      const transaction = [
        execute('BEGIN'),
        AUTOCOMMIT,
        execute('SELECT 1'),
        execute('END'),
        AUTOCOMMIT,
      ]
      await expectAsOrigin(
        [steps, batch(), sequence('SELECT 1; SELECT 2;'), ...transaction],
        'local',
      )
    })

    test('for a describe of a change, with its parameters', async () => {
      const sql = 'UPDATE t SET a = :a, n = ?, r = ?5, u = @u WHERE a = :a RETURNING id, at'
      await expectAsOrigin([describeSql(sql), describeSql('BEGIN')], 'local')
    })

    test('for SELECT * before and after ADD COLUMN', async () => {
      await run(node, 'CREATE TABLE grows (a TEXT); INSERT INTO grows VALUES (1)')
      for (const column of ['b DATETIME', 'c', 'd REAL DEFAULT 1']) {
        await Promise.all(
          Array.from({ length: 8 }, () =>
            expectAsOrigin([execute('SELECT * FROM grows')], 'local'),
          ),
        )
        await run(node, `ALTER TABLE grows ADD COLUMN ${column}`)
      }
      const [result] = await expectAsOrigin([execute('SELECT * FROM grows')], 'local')
      expect(result.response.result.cols).toHaveLength(4)
    })
  })

  test.each([
    ['is refused for its size', series(1e6, 'zeroblob(1000)')],
    ['meets bad text among its rows', series(500, "CAST(iif(x = 3, x'ff', x'61') AS TEXT)")],
    ['is a compound select read twice over', `SELECT 1.0 UNION ALL SELECT * FROM (${series(500)})`],
  ])('a read that %s does not keep its reader on an old snapshot', async (_, sql) => {
    const single = await rig.node(origin, { NEARSIDE_READERS: '1' })
    await run(single, 'CREATE TABLE IF NOT EXISTS marks (sql)')
    await query(single, sql)
    await query(single, 'INSERT INTO marks VALUES (?)', { args: [text(sql)] })
    const { value, route } = await query(single, 'SELECT sql FROM marks ORDER BY rowid DESC')
    expect([value, route]).toEqual([sql, 'local'])
    await single.stop()
  })

  describe("a read that fails gives the origin's error", () => {
    test.each([
      ['a missing table', execute('SELECT * FROM missing')],
      ['a missing column', execute('SELECT nope FROM t')],
      ['bad syntax', execute('SELECT FROM')],
      ['two statements', execute('SELECT 1; SELECT 2')],
      ['no statement', execute('-- nothing')],
      ['an overflow', execute('SELECT abs(-9223372036854775808)')],
      ['a value over the limit', execute('SELECT zeroblob(6000000)')],
      ['a missing argument', execute('SELECT ?, ?', [int(1)])],
      ['an extra argument', execute('SELECT ?', [int(1), int(2)])],
      ['a missing name', named('SELECT :a, :b', { a: int(1) })],
      ['an extra name', named('SELECT :a', { a: int(1), b: int(2) })],
      ['a name for a bare ?', named('SELECT ?', { a: int(1) })],
      ['a position for a name', execute('SELECT :a', [int(1)])],
      ['both kinds of argument', named('SELECT ?, :a', { a: int(1) }, [int(2)])],
      ['a COMMIT with no transaction', execute('COMMIT')],
    ])('for %s', async (_, request) => {
      const [result] = await expectAsOrigin([request], 'origin')
      expect(result.type).toBe('error')
    })

    test.each(["SELECT cast(x'61ff62' AS text)", 'SELECT v FROM bad'])(
      '%s fails alone, while others read',
      async (sql) => {
        const others = Array.from({ length: 100 }, (_, n) => query(node, `SELECT ${n}`))
        const [ours, theirs] = await Promise.all([query(node, sql), query(origin, sql)])
        expect([ours.status, ours.error]).toEqual([500, theirs.error])
        const answers = (await Promise.all(others)).map(({ value, route }) => [value, route])
        expect(answers).toEqual(others.map((_, n) => [n, 'local']))
      },
    )
  })
})
