import { afterEach, beforeAll, describe, expect, test } from 'bun:test'
import * as hrana from '@libsql/hrana-client'
import { series } from './support/hrana.ts'
import { ORIGINS, Rig, TOKEN } from './support/rig.ts'

/** One behaviour suite over every transport and encoding, through the published Hrana client. */

function overSocket(protocol) {
  return (node) =>
    new hrana.WsClient(new WebSocket(node.url.replace('http', 'ws'), [protocol]), TOKEN)
}

/** The client knows Hrana 3 over HTTP only in protobuf, unless its list of endpoints is changed. */
function overHttp(versionPath, encoding) {
  return async (node) => {
    const { checkEndpoints } = await import(
      '../node_modules/@libsql/hrana-client/lib-esm/http/client.js'
    )
    const paths = {
      versionPath,
      pipelinePath: `${versionPath}/pipeline`,
      cursorPath: `${versionPath}/cursor`,
    }
    Object.assign(checkEndpoints[0], paths, { encoding })
    const client = hrana.openHttp(
      node.url,
      TOKEN,
      undefined,
      undefined,
      versionPath === 'v2' ? 2 : 3,
    )
    await client.getVersion()
    return client
  }
}

const TRANSPORTS = [
  ['HTTP, version 2', 2, overHttp('v2', 'json')],
  ['HTTP, version 3', 3, overHttp('v3', 'json')],
  ['HTTP, protobuf', 3, overHttp('v3-protobuf', 'protobuf')],
  ['hrana1', 1, overSocket('hrana1')],
  ['hrana2', 2, overSocket('hrana2')],
  ['hrana3', 3, overSocket('hrana3')],
  ['hrana3-protobuf', 3, overSocket('hrana3-protobuf')],
]

describe.each(ORIGINS)('in front of %s', (kind) => {
  const rig = new Rig('all')
  let relay
  let node
  let tables = 0
  beforeAll(async () => {
    relay = await rig.relay(await rig.origin(kind))
    node = await rig.node(relay)
  })

  describe.each(TRANSPORTS)('%s', (name, version, connect) => {
    let client
    afterEach(() => client.close())

    async function start() {
      client = await connect(node)
      client.intMode = 'bigint'
      expect(await client.getVersion()).toBe(version)
      const stream = client.openStream()
      const table = `t${++tables}`
      await stream.run(`CREATE TABLE ${table} (id INTEGER PRIMARY KEY, v UNIQUE)`)
      return { stream, table }
    }
    const value = async (stream, sql) => (await stream.queryValue(sql)).value
    const trips = () => relay.requests.filter((path) => path.startsWith('/v3/')).length

    test('every kind of value is stored and read back locally', async () => {
      const { stream, table } = await start()
      const values = [
        null,
        0n,
        -1n,
        2n ** 63n - 1n,
        -(2n ** 63n),
        0,
        2,
        -1.5e300,
        '',
        'a\0é😀',
        new ArrayBuffer(0),
        Uint8Array.of(0, 255).buffer,
      ]
      await stream.run(`CREATE TABLE any_${table} (v)`)
      for (const each of values)
        await stream.run([`INSERT INTO any_${table} VALUES (:v)`, { v: each }])
      const before = trips()
      const { rows, columnNames } = await stream.query(`SELECT v, typeof(v) AS t FROM any_${table}`)
      expect([columnNames, rows.map((row) => row.v)]).toEqual([['v', 't'], values])
      for (const each of values) expect(await value(stream, ['SELECT ?', [each]])).toEqual(each)
      expect(trips()).toBe(before)
    })

    test('a write reports its count and rowid, and another stream sees it', async () => {
      const { stream, table } = await start()
      const result = await stream.run([`INSERT INTO ${table} VALUES (?, 'x')`, [2n ** 62n + 1n]])
      expect([result.affectedRowCount, result.lastInsertRowid]).toEqual([1, 2n ** 62n + 1n])
      expect(await value(client.openStream(), `SELECT v FROM ${table}`)).toBe('x')
      expect(await value(stream, 'SELECT last_insert_rowid()')).toBe(2n ** 62n + 1n)
    })

    test('an error has its code, and the stream goes on', async () => {
      const { stream, table } = await start()
      await expect(stream.run(`INSERT INTO ${table} (v) VALUES (1), (1)`)).rejects.toMatchObject({
        code: 'SQLITE_CONSTRAINT',
      })
      await expect(stream.query('SELECT nope')).rejects.toMatchObject({ code: 'SQL_INPUT_ERROR' })
      expect(await value(stream, 'SELECT 1')).toBe(1n)
    })

    test('requests sent without waiting keep their order, in a transaction too', async () => {
      const { stream, table } = await start()
      const count = `SELECT count(*) FROM ${table}`
      const sent = []
      for (const end of ['COMMIT', 'ROLLBACK']) {
        sent.push(
          value(stream, count),
          stream.run('BEGIN'),
          stream.run(`INSERT INTO ${table} (v) VALUES ('${end}')`),
        )
        sent.push(value(stream, count), stream.run(end), value(stream, count))
      }
      expect((await Promise.all(sent)).filter((each) => typeof each === 'bigint')).toEqual([
        0n,
        1n,
        1n,
        1n,
        2n,
        1n,
      ])
    })

    test('a transaction is hidden from other streams, and closing rolls it back', async () => {
      const { stream, table } = await start()
      await stream.run('BEGIN IMMEDIATE')
      await stream.run(`INSERT INTO ${table} VALUES (1, 1)`)
      const other = client.openStream()
      expect(await value(other, `SELECT count(*) FROM ${table}`)).toBe(0n)
      stream.close()
      expect((await other.run(`INSERT INTO ${table} VALUES (1, 1)`)).affectedRowCount).toBe(1)
    })

    test.each(version === 3 ? [false, true] : [false])(
      'a batch follows its conditions (as a cursor: %p)',
      async (asCursor) => {
        const { stream, table } = await start()
        for (const first of ['SELECT 1', `INSERT INTO ${table} VALUES (7, 1) RETURNING v`]) {
          const batch = stream.batch(asCursor)
          const [one, two] = [batch.step(), batch.step()]
          const { ok, error, and, not } = hrana.BatchCond
          const results = [
            one.queryValue(first).then((result) => result.value),
            two.queryValue('SELECT nope').catch(({ code }) => code),
            batch.step().condition(ok(two)).queryValue('SELECT 3'),
            batch
              .step()
              .condition(and(batch, [error(two), not(error(one))]))
              .queryValue('SELECT 4')
              .then((result) => result.value),
          ]
          await batch.execute()
          expect(await Promise.all(results)).toEqual([1n, 'SQL_INPUT_ERROR', undefined, 4n])
        }
      },
    )

    if (version < 2) return

    test('stored SQL, sequences and describe', async () => {
      const { stream, table } = await start()
      const stored = (name.startsWith('HTTP') ? stream : client).storeSql(
        `INSERT INTO ${table} (v) VALUES (?)`,
      )
      await stream.run([stored, ['a']])
      await stream.sequence(
        `INSERT INTO ${table} (v) VALUES ('b'); DELETE FROM ${table} WHERE v = 'a'`,
      )
      const before = trips()
      expect(await stream.describe(stored)).toEqual({
        paramNames: [undefined],
        columns: [],
        isExplain: false,
        isReadonly: false,
      })
      expect((await stream.describe(`SELECT id FROM ${table}`)).columns).toEqual([
        { name: 'id', decltype: 'INTEGER' },
      ])
      expect([await value(stream, `SELECT group_concat(v) FROM ${table}`), trips()]).toEqual([
        'b',
        before,
      ])
    })

    if (version < 3) return

    test('a cursor can open and end a transaction', async () => {
      const { stream, table } = await start()
      const viaCursor = async (sql) => {
        const batch = stream.batch(true)
        const result = batch.step().run(sql)
        await batch.execute()
        return result
      }
      await viaCursor('BEGIN')
      const { lastInsertRowid } = await viaCursor(
        `INSERT INTO ${table} VALUES (9007199254740993, 1)`,
      )
      // This client reads the specification's sint64 as a uint64 here, which doubles it.
      expect(lastInsertRowid).toBe(9007199254740993n * (name.includes('protobuf') ? 2n : 1n))
      expect(await stream.getAutocommit()).toBe(false)
      await viaCursor('COMMIT')
      expect([
        await stream.getAutocommit(),
        await value(client.openStream(), `SELECT v FROM ${table}`),
      ]).toEqual([true, 1n])
    })

    test.each([
      ['local', 'x'],
      ['forwarded', 'x + changes()'],
    ])('a long %s cursor arrives whole', async (_, column) => {
      const { stream } = await start()
      const batch = stream.batch(true)
      const result = batch.step().query(series(6000, `${column}, printf('%0200d', x)`))
      await batch.execute()
      expect((await result).rows.map((row) => row[0])).toEqual(
        Array.from({ length: 6000 }, (_, n) => BigInt(n + 1)),
      )
      expect(await value(stream, 'SELECT 1')).toBe(1n)
    })

    if (!name.includes('protobuf')) return

    test('infinities keep their sign, as on sqld', async () => {
      const { stream } = await start()
      expect([await value(stream, 'SELECT 1e999'), await value(stream, 'SELECT -1e999')]).toEqual([
        Infinity,
        -Infinity,
      ])
    })
  })
})
