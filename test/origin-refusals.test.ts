import { beforeAll, describe, expect, test } from 'bun:test'
import { Redis } from 'ioredis'
import {
  batch,
  CLOSE,
  cursor,
  describeSql,
  execute,
  pipeline,
  query,
  rowsOf,
  run,
  sequence,
  streamOf,
} from './support/hrana.ts'
import { ORIGINS, Rig, TOKEN, until } from './support/rig.ts'
import { rustClient } from './support/rust-client.ts'
import { openSocket } from './support/socket.ts'

/** The origin refuses a statement or a whole pipeline, or closes a stream unasked. */

const rig = new Rig('all')
const insert = (v) => execute(`INSERT INTO t (v) VALUES ('${v}')`)
const count = (server, v) => query(server, `SELECT count(*) FROM t WHERE v = '${v}'`)

async function start(kind, env = {}) {
  const origin = await rig.origin(kind)
  await run(origin, 'CREATE TABLE t (id INTEGER PRIMARY KEY, v)')
  return { origin, node: await rig.node(origin, env) }
}

describe.each(ORIGINS)('in front of %s', (kind) => {
  let origin
  let node
  let notices = 0
  beforeAll(async () => {
    const redis = await rig.redis()
    ;({ origin, node } = await start(kind, { REDIS_CONNECTION_STRING: redis.url }))
    const listener = new Redis(redis.url)
    rig.defer(() => listener.disconnect())
    await listener.on('message', () => notices++).subscribe('sync')
  })

  test.each([
    'ATTACH other AS other',
    'ATTACH "invalid baton" AS o',
    'ATTACH "Received an invalid baton" AS o',
    'ATTACH "SQL string could not be parsed" AS o',
    'ATTACH "STREAM_EXPIRED" AS o',
    "SELECT CAST(x'ff' AS TEXT)",
  ])('an INSERT before %s runs once, may have run, and is synced and announced', async (sql) => {
    const v = Bun.hash(sql)
    const stream = streamOf(node)
    await stream.send(insert('earlier'))
    await until('the first notice', () => notices > 0)
    const heard = notices
    const reply = await stream.send(insert(v), execute(sql))
    expect([reply.code, reply.status]).toEqual([
      'OUTCOME_UNKNOWN',
      sql.includes('ATTACH') ? 403 : 500,
    ])
    expect((await count(origin, v)).value).toBe(1)
    expect(await count(node, v)).toMatchObject({ value: 1, route: 'local' })
    await until('a notice', () => notices > heard)
  })

  test('a COMMIT before a refused ATTACH is not reported as rolled back', async () => {
    const stream = streamOf(node)
    await stream.send(execute('BEGIN'), insert('committed'))
    const reply = await stream.send(execute('COMMIT'), execute('ATTACH "invalid baton" AS o'))
    expect([reply.code, (await count(node, 'committed')).value]).toEqual(['OUTCOME_UNKNOWN', 1])
  })

  test('an ATTACH alone is plainly refused', async () => {
    expect(await query(node, 'ATTACH other AS o')).toMatchObject({ status: 403, code: 'FORBIDDEN' })
  })

  test('over WebSocket the INSERT is ok, the ATTACH is refused, and the stream goes on', async () => {
    const session = await openSocket(node)
    const requests = [insert('socket'), execute('ATTACH other AS other'), insert('socket')]
    const results = await Promise.all(requests.map((request) => session.send(request)))
    expect(results.map(({ type, error }) => error?.code ?? type)).toEqual(['ok', 'FORBIDDEN', 'ok'])
    expect((await count(node, 'socket')).value).toBe(2)
  })

  test.each(['journal_mode=WAL', 'busy_timeout = 5000', 'case_sensitive_like = 1'])(
    'the Rust client goes on, and reads locally, after PRAGMA %s is refused',
    async (pragma) => {
      const client = await rustClient(rig, node.url, { authToken: TOKEN })
      for (const method of ['exec', 'run', 'all'])
        await expect(client.call(method, `PRAGMA ${pragma}`)).rejects.toThrow()
      await client.call('run', "INSERT INTO t (v) VALUES ('rust')")
      expect(await client.call('all', 'SELECT 1 AS one')).toEqual([{ one: 1 }])
    },
  )

  test.each([
    ['a batch', batch('PRAGMA query_only = 1')],
    ['a script', sequence('PRAGMA query_only = 1')],
    ['a describe', describeSql('PRAGMA query_only = 1')],
  ])(
    'a setting that has not run in %s does not tie the stream to the origin',
    async (_, request) => {
      const stream = streamOf(node)
      await stream.send(request)
      expect(await stream.send(execute('SELECT 1'))).toMatchObject({ status: 200, route: 'local' })
    },
  )

  test('last_insert_rowid() follows an INSERT on the same WebSocket stream', async () => {
    const session = await openSocket(node)
    await session.send(execute('INSERT INTO t VALUES (7000, 0)'))
    await session.send(execute('UPDATE t SET v = 1 WHERE id = 7000'))
    expect(rowsOf(await session.send(execute('SELECT last_insert_rowid()')))).toEqual([[7000]])
  })

  test('storing SQL under an id that is in use does what the origin does', async () => {
    const requests = [1, 2].map((n) => ({ type: 'store_sql', sql_id: 1, sql: `SELECT ${n}` }))
    const answers = [node, origin].map(async (server) => {
      const { status, results } = await pipeline(server, [
        ...requests,
        { type: 'execute', stmt: { sql_id: 1 } },
        CLOSE,
      ])
      return results ? rowsOf(results[2]) : status
    })
    expect(await Promise.all(answers)).toEqual(kind === 'sqld' ? [400, 400] : [[[2]], [[2]]])
  })
})

describe('Turso Cloud', () => {
  let origin
  let node
  beforeAll(async () => {
    ;({ origin, node } = await start('cloud'))
  })
  const failOnce = (v, answer) => {
    origin.faultAfterRunning = (body) => {
      if (!body.includes(v)) return undefined
      origin.faultAfterRunning = () => undefined
      return answer
    }
  }

  test.each([400, 403, 408, 500])('may answer %d after a write has run', async (status) => {
    const stream = streamOf(node)
    await stream.send(insert('earlier'))
    failOnce(`late ${status}`, Response.json({ error: 'invalid baton' }, { status }))
    expect(await stream.send(insert(`late ${status}`))).toMatchObject({
      status,
      code: 'OUTCOME_UNKNOWN',
    })
    await until('the row', async () => (await count(node, `late ${status}`)).value === 1)
  })

  test('may answer 404 for an attached database, which is not the stream expiring', async () => {
    const stream = streamOf(node)
    await stream.send(insert('earlier'))
    failOnce('not found', Response.json({ error: 'stream not found' }, { status: 404 }))
    const reply = await stream.send(insert('not found'), execute('ATTACH missing AS m'))
    expect([reply.code, (await count(origin, 'not found')).value]).toEqual(['OUTCOME_UNKNOWN', 1])
  })

  test('may close a stream all the same, and its rowid is then lost and never 0', async () => {
    const stream = streamOf(node)
    const result = { cols: [], rows: [], affected_row_count: 1, last_insert_rowid: '5' }
    const responses = [
      { type: 'execute', result },
      { type: 'get_autocommit', is_autocommit: true },
      { type: 'execute', result },
      { type: 'close_sql' },
      { type: 'store_sql' },
    ]
    failOnce(
      'closed',
      Response.json({
        baton: null,
        results: responses.map((response) => ({ type: 'ok', response })),
      }),
    )
    await stream.send(insert('closed'))
    const rowid = () => stream.send(execute('SELECT last_insert_rowid()'))
    expect((await rowid()).code).toBe('STREAM_EXPIRED')
    await stream.rows("UPDATE t SET v = v WHERE v = 'closed'")
    expect([await stream.rows('SELECT changes()'), (await rowid()).code]).toEqual([
      [[1]],
      'STREAM_EXPIRED',
    ])
    await stream.rows('INSERT INTO t VALUES (9000, 0)')
    expect(rowsOf((await rowid()).results[0])).toEqual([[9000]])
  })

  test('refuses a PRAGMA in one step of a cursor, and the stream stays local', async () => {
    const { entries, baton } = await cursor(node, ['PRAGMA journal_mode = WAL', 'SELECT 1'])
    expect(entries.map(({ type }) => type)).toEqual(['step_error', 'step_begin', 'row', 'step_end'])
    expect((await pipeline(node, [execute('SELECT 1')], { baton })).route).toBe('local')
  })

  test('gives an extended code, which is passed on', async () => {
    const { results } = await query(node, 'INSERT INTO t VALUES (1, 0), (1, 0)')
    expect(results[0].error.extended_code).toBe('SQLITE_CONSTRAINT_UNIQUE')
  })

  test('blocks queries over quota, which callers are told', async () => {
    origin.isOverQuota = true
    const answers = [await query(node, 'DELETE FROM t'), await cursor(node, ['DELETE FROM t'])]
    origin.isOverQuota = false
    expect([answers[0].code, answers[1].entries[0].error.code]).toEqual(['BLOCKED', 'BLOCKED'])
  })
})
