import { beforeAll, describe, expect, test } from 'bun:test'
import {
  AUTOCOMMIT,
  batch,
  CLOSE,
  comparable,
  execute,
  int,
  pipeline,
  post,
  query,
  rowsOf,
  run,
  sequence,
  streamOf,
  when,
} from './support/hrana.ts'
import { clientOf, ORIGINS, Rig } from './support/rig.ts'
import { UNFOLLOWED } from './support/syncs.ts'

describe.each(ORIGINS)('in front of %s', (kind) => {
  const rig = new Rig('all')
  let origin
  let relay
  let node

  beforeAll(async () => {
    origin = await rig.origin(kind)
    relay = await rig.relay(origin)
    await run(
      origin,
      `CREATE TABLE t (id INTEGER PRIMARY KEY, v UNIQUE);
     CREATE VIEW latest AS SELECT last_insert_rowid() AS id;
     CREATE VIEW outer_latest AS SELECT * FROM "LATEST";`,
    )
    // Some tests count the bytes sent to the origin, which a sync in the background would add to.
    node = await rig.node(relay, { ...UNFOLLOWED, NEARSIDE_WRITE_ACK: 'replica' })
  })

  const pipelinesSent = () => relay.requests.filter((path) => path === '/v3/pipeline').length
  const count = async (where) =>
    (await query(origin, `SELECT count(*) FROM t WHERE ${where}`)).value

  describe('routing', () => {
    test.each([
      [
        'behind WITH',
        [
          execute("WITH x AS (SELECT NULL, 'gone') INSERT INTO t SELECT * FROM x"),
          execute("DELETE FROM t WHERE v = 'gone'"),
        ],
      ],
      ['behind a comment', [execute("/* select */ DELETE FROM t WHERE v = 'marked'")]],
      ['in a sequence', [sequence("SELECT 1; DELETE FROM t WHERE v = 'marked'")]],
      [
        'by sql_id',
        [
          { type: 'store_sql', sql_id: 1, sql: "DELETE FROM t WHERE v = 'marked'" },
          { type: 'execute', stmt: { sql_id: 1 } },
        ],
      ],
      ['among the reads of a batch', [batch('SELECT 1', "DELETE FROM t WHERE v = 'marked'")]],
    ])('a write %s runs at the origin, in one round trip', async (_, requests) => {
      await run(origin, "INSERT OR IGNORE INTO t (v) VALUES ('marked')")
      const changes = async () =>
        (await query(kind === 'cloud' ? origin.sqld : origin, 'SELECT 1')).results[0].response
          .result.replication_index
      const [before, sent] = [await changes(), pipelinesSent()]
      const { route, results } = await pipeline(node, [...requests, CLOSE])
      expect([route, pipelinesSent() - sent]).toEqual(['origin', 1])
      expect(results.map(({ type }) => type)).not.toContain('error')
      expect(await changes()).not.toBe(before)
    })

    test('reads before a write are local, and reads after it see it', async () => {
      const read = execute("SELECT count(*) FROM t WHERE v = 'mixed'")
      const { route, results } = await pipeline(node, [
        read,
        execute("INSERT INTO t (v) VALUES ('mixed')"),
        read,
        CLOSE,
      ])
      expect([route, rowsOf(results[0]), rowsOf(results[2])]).toEqual(['mixed', [[0]], [[1]]])
    })

    test.each([
      "ATTACH '/etc/passwd' AS other",
      'PRAGMA query_only=0',
      'PRAGMA database_list',
      'SELECT * FROM sqlite_stmt',
      "SELECT * FROM 'SQLITE_STMT'",
      'SELECT file FROM pragma_database_list',
      "SELECT readfile('/etc/passwd')",
      "SELECT name FROM fsdir('.')",
      'SELECT total_changes()',
      'SELECT * FROM outer_latest',
      'EXPLAIN QUERY PLAN SELECT * FROM t',
    ])('%s is never run by a reader', async (sql) => {
      const [ours, theirs] = [await query(node, sql), await query(origin, sql)]
      expect(ours.route).toBe('origin')
      expect(ours.results[0].type).toBe(theirs.results[0].type)
      expect(JSON.stringify(ours.results)).not.toContain(node.folder)
    })

    test('a batch that leaves its transaction open runs at the origin', async () => {
      const stream = streamOf(node)
      const never = { type: 'or', conds: [] }
      const { route, results } = await stream.send(
        batch('BEGIN', 'SELECT 1', when(never, 'COMMIT')),
        AUTOCOMMIT,
      )
      expect([route, results[1].response.is_autocommit]).toEqual(['origin', false])
      await stream.send(CLOSE)
    })
  })

  describe('a stream', () => {
    test('sees its own last_insert_rowid() and changes(), also through a view', async () => {
      const [one, two] = [streamOf(node), streamOf(node)]
      await one.send(execute("INSERT INTO t VALUES (101, 'one')"))
      await two.send(execute("INSERT INTO t VALUES (201, 'two'), (202, 'three')"))
      const counters = 'SELECT last_insert_rowid() AS id, changes()'
      expect([await one.rows(counters), await two.rows(counters)]).toEqual([[[101, 1]], [[202, 2]]])
      expect(await one.rows('SELECT * FROM outer_latest')).toEqual([[101]])
      expect((await one.send(execute('SELECT * FROM t'))).route).toBe('local')
    })

    test('keeps PRAGMA foreign_keys=OFF through a table rebuild, and to itself', async () => {
      await run(
        node,
        `CREATE TABLE parent (id INTEGER PRIMARY KEY); INSERT INTO parent VALUES (1);
       CREATE TABLE child (id REFERENCES parent ON DELETE CASCADE); INSERT INTO child VALUES (1)`,
      )
      const stream = streamOf(node)
      await stream.send(execute('PRAGMA foreign_keys=OFF'))
      expect((await query(node, 'PRAGMA foreign_keys')).value).toBe(1)
      for (const sql of [
        'BEGIN',
        'CREATE TABLE rebuilt (id INTEGER PRIMARY KEY, more)',
        'INSERT INTO rebuilt (id) SELECT id FROM parent',
        'DROP TABLE parent',
        'ALTER TABLE rebuilt RENAME TO parent',
        'COMMIT',
      ]) {
        await stream.rows(sql)
      }
      expect((await query(node, 'SELECT count(*) FROM child')).value).toBe(1)
    })

    test('asks the origin whether a transaction is open', async () => {
      const stream = streamOf(node)
      const autocommit = async () =>
        (await stream.send(AUTOCOMMIT)).results[0].response.is_autocommit
      await stream.rows('BEGIN')
      await stream.rows("INSERT INTO t (v) VALUES ('twice')")
      expect(await autocommit()).toBe(false)
      const { results } = await stream.send(
        execute("INSERT OR ROLLBACK INTO t (v) VALUES ('twice')"),
      )
      expect([results[0].error.code, await autocommit()]).toEqual(['SQLITE_CONSTRAINT', true])
      await stream.rows('SAVEPOINT s')
      expect(await autocommit()).toBe(false)
      await stream.rows("INSERT INTO t (v) VALUES ('released')")
      await stream.rows('RELEASE s')
      const { value, route } = await query(node, "SELECT count(*) FROM t WHERE v = 'released'")
      expect([value, route]).toEqual([1, 'local'])
    })

    test('reports the rows that an UPDATE … RETURNING changed', async () => {
      await run(node, 'INSERT INTO t VALUES (301, 1)')
      const update = async () => {
        const { results } = await query(node, 'UPDATE t SET v=2 WHERE v=1 RETURNING id')
        return [results[0].response.result.affected_row_count, rowsOf(results[0])]
      }
      expect([await update(), await update()]).toEqual([
        [1, [[301]]],
        [0, []],
      ])
    })

    test('passes the largest rowid on exactly', async () => {
      await run(node, 'CREATE TABLE wide (id INTEGER PRIMARY KEY)')
      const { results } = await query(node, 'INSERT INTO wide VALUES (?)', {
        args: [int(2n ** 63n - 1n)],
      })
      expect(results[0].response.result.last_insert_rowid).toBe('9223372036854775807')
    })

    test('keeps stored SQL across requests until it is closed', async () => {
      const stream = streamOf(node)
      const stored = { type: 'execute', stmt: { sql_id: 7, args: [int(2)] } }
      await stream.send({ type: 'store_sql', sql_id: 7, sql: 'SELECT ? * 21' })
      const { route, results } = await stream.send(stored, { type: 'close_sql', sql_id: 7 })
      expect([route, rowsOf(results[0])]).toEqual(['local', [[42]]])
      expect(await stream.send(stored)).toMatchObject({
        status: 400,
        message: 'SQL text 7 not found',
      })
    })

    test('refuses a used baton of a transaction', async () => {
      const { baton } = await pipeline(node, [execute('BEGIN')])
      await pipeline(node, [execute('ROLLBACK')], { baton })
      const again = await pipeline(node, [execute("INSERT INTO t (v) VALUES ('replayed')")], {
        baton,
      })
      expect([again.status, await count("v = 'replayed'")]).toEqual([400, 0])
    })

    test('rolls back when it is closed, and never shows the origin', async () => {
      const stream = streamOf(node)
      const reply = await stream.send(
        execute('BEGIN IMMEDIATE'),
        execute("INSERT INTO t (v) VALUES ('open')"),
      )
      expect([
        reply.base_url,
        await stream.rows("SELECT count(*) FROM t WHERE v = 'open'"),
      ]).toEqual([null, [[1]]])
      expect((await query(node, "SELECT count(*) FROM t WHERE v = 'open'")).value).toBe(0)
      expect((await stream.send(CLOSE)).baton).toBeNull()
      await run(origin, "INSERT INTO t (v) VALUES ('open')")
    })

    test('leaves no connection open at the origin for reads sent there', async () => {
      // sqld has 128.
      for (let n = 0; n < 140; n++)
        expect(await streamOf(node).rows('SELECT changes()')).toEqual([[0]])
    })
  })

  describe('a stock client', () => {
    test('runs batches, transactions, scripts and migrations', async () => {
      const client = clientOf(node)
      await client.migrate(['CREATE TABLE accounts (name TEXT PRIMARY KEY, cents INTEGER)'])
      await client.executeMultiple(
        "INSERT INTO accounts VALUES ('a', 10); INSERT INTO accounts VALUES ('b', 0)",
      )
      const transaction = await client.transaction('write')
      await transaction.execute({
        sql: 'UPDATE accounts SET cents = cents - :n WHERE name = :name',
        args: { n: 3, name: 'a' },
      })
      await transaction.batch([
        { sql: 'UPDATE accounts SET cents = cents + ? WHERE name = ?', args: [3, 'b'] },
      ])
      await transaction.commit()
      await expect(client.batch(['DELETE FROM accounts', 'SELECT nope'], 'write')).rejects.toThrow(
        'no such column',
      )
      const sent = relay.bytes
      const [{ rows }] = await client.batch(['SELECT cents FROM accounts ORDER BY name'], 'read')
      expect([rows.map((row) => row.cents), relay.bytes - sent]).toEqual([[7, 3], 0])
    })

    test('shows its user why a request was refused', async () => {
      await expect(clientOf(node, { authToken: 'wrong' }).execute('SELECT 1')).rejects.toThrow(
        'The token is invalid',
      )
    })
  })

  describe('a malformed request gets a 400 that names the cause', () => {
    const one = (request) => ({ requests: [request] })
    const withArg = (arg) => one(execute('SELECT ?', [arg]))
    test.each([
      ['{"requests":', 'not JSON'],
      [Uint8Array.of(0x22, 0xff, 0x22), 'UTF-8'],
      ['[]', 'body'],
      [{}, 'requests'],
      [one({ type: 'vacuum' }), 'requests[0].type'],
      [one({ type: 'execute' }), 'requests[0].stmt'],
      [one({ type: 'execute', stmt: {} }), 'Either `sql` or `sql_id`'],
      [one(execute('SELECT 1', [], { sql_id: 1 })), 'but not both'],
      [withArg({ type: 'integer', value: 1 }), 'args[0].value'],
      [withArg(int(2n ** 63n)), '64-bit'],
      [withArg({ type: 'blob', base64: '*' }), 'base64'],
      [one(batch(when({ type: 'ok', step: 0 }, 'SELECT 1'))), 'Invalid reference to step'],
      [{ baton: 'garbage', requests: [] }, 'invalid baton'],
      [{ requests: [CLOSE, execute('SELECT 1')] }, 'was closed'],
      [one(AUTOCOMMIT), 'only supported in protocol version hrana3'],
    ])('%j', async (body, cause) => {
      const [ours, theirs] = [
        await post(node, '/v2/pipeline', body),
        await post(origin, '/v2/pipeline', body),
      ]
      expect([ours.status, theirs.status]).toEqual([
        400,
        kind === 'cloud' && /baton|closed/.test(cause) ? 404 : 400,
      ])
      expect(ours.headers.get('content-type')).toBe('application/json')
      expect((await ours.json()).message).toContain(cause)
    })

    test('and none of it runs', async () => {
      const requests = [
        execute("INSERT INTO t (v) VALUES ('early')"),
        { type: 'execute', stmt: { sql_id: 9 } },
      ]
      expect([(await pipeline(node, requests)).status, await count("v = 'early'")]).toEqual([
        400, 0,
      ])
    })
  })

  test('an empty pipeline is answered as the origin answers it', async () => {
    const [ours, theirs] = [await pipeline(node, []), await pipeline(origin, [])]
    expect([comparable(ours.results), typeof ours.baton]).toEqual([theirs.results, 'string'])
  })
})
