import { describe, expect, test } from 'bun:test'
import { Redis } from 'ioredis'
import { query, run } from './support/hrana.ts'
import { clientOf, ORIGINS, Rig, until } from './support/rig.ts'
import { isSync, startsSync, UNFOLLOWED } from './support/syncs.ts'

describe.each(ORIGINS)('in front of %s', (kind) => {
  const rig = new Rig('each')
  async function farOrigin() {
    const origin = await rig.origin(kind)
    await run(origin, 'CREATE TABLE t (id INTEGER PRIMARY KEY, n); INSERT INTO t VALUES (1, 0)')
    return { origin, relay: await rig.relay(origin, 50) }
  }

  const seenOn = (node, n) =>
    until(`${n} to show locally`, async () => {
      const { value, route } = await query(node, 'SELECT n FROM t')
      return value === n && route === 'local'
    })

  test('a read sends nothing to the origin', async () => {
    const { relay } = await farOrigin()
    const client = clientOf(await rig.node(relay, UNFOLLOWED))
    const sent = relay.bytes
    for (let n = 0; n < 20; n++) {
      expect((await client.execute({ sql: 'SELECT n + ? AS n FROM t', args: [n] })).rows[0].n).toBe(
        n,
      )
      await client.batch(['SELECT * FROM t', 'SELECT 2'], 'read')
    }
    expect(relay.bytes).toBe(sent)
  })

  test('200 writes, each on a new stream, are each seen by the next read', async () => {
    const { relay } = await farOrigin()
    const node = await rig.node(relay)
    const client = clientOf(node)
    for (let n = 1; n <= 200; n++) {
      await client.execute('UPDATE t SET n = n + 1')
      const { value, route } = await query(node, 'SELECT n FROM t')
      expect([value, route]).toEqual([n, 'local'])
    }
  })

  test('concurrent writers each read their own writes, DDL included, and share syncs', async () => {
    const { relay } = await farOrigin()
    const node = await rig.node(relay)
    relay.requests = []
    const writers = Array.from({ length: 12 }, async (_, writer) => {
      for (let n = 0; n < 5; n++) {
        const table = `t_${writer}_${n}`
        const created = `CREATE TABLE ${table} AS SELECT ${n} AS n`
        await (n % 2 ? run(node, created) : query(node, created))
        const { value, route } = await query(node, `SELECT n FROM ${table}`)
        expect([value, route]).toEqual([n, 'local'])
      }
    })
    await Promise.all(writers)
    expect(relay.requests.filter((path) => startsSync(path)).length).toBeLessThan(40)
  })

  test('a second node hears of a write through Redis, with its interval at ten minutes', async () => {
    const [{ relay }, redis] = await Promise.all([farOrigin(), rig.redis()])
    const env = { ...UNFOLLOWED, REDIS_CONNECTION_STRING: redis.url }
    const [first, second] = await Promise.all([rig.node(relay, env), rig.node(relay, env)])
    for (const n of [1, 2, 3]) {
      await run(first, `UPDATE t SET n = ${n}`)
      await seenOn(second, n)
    }
  })

  test('the plain message "sync" from any publisher is a notice, and other messages are not', async () => {
    const [{ origin, relay }, redis] = await Promise.all([farOrigin(), rig.redis()])
    const node = await rig.node(relay, {
      ...UNFOLLOWED,
      REDIS_CONNECTION_STRING: redis.url,
      REDIS_SYNC_CHANNEL: 'edge',
    })
    const publisher = new Redis(redis.url)
    rig.defer(() => publisher.disconnect())
    await until('the subscription', () => publisher.publish('edge', '{"not": "a notice"'))
    for (const n of [1, 2]) {
      await run(origin, `UPDATE t SET n = ${n}`)
      await publisher.publish('edge', 'sync')
      await seenOn(node, n)
    }
  })

  test('without Redis a node syncs on its interval', async () => {
    const { origin, relay } = await farOrigin()
    const node = await rig.node(relay, { ...UNFOLLOWED, TURSO_SYNC_INTERVAL: '0.2' })
    await run(origin, 'UPDATE t SET n = 5')
    await seenOn(node, 5)
  })

  test('until the first sync ends, reads go to the origin', async () => {
    const { relay } = await farOrigin()
    relay.fate = (path) => (isSync(path) ? 'hang' : undefined)
    const node = await rig.newNode(relay, { NEARSIDE_SYNC_TIMEOUT: '1' }).start()
    expect(await query(node, 'SELECT n FROM t')).toMatchObject({ value: 0, route: 'origin' })
    expect((await fetch(`${node.url}/ready`)).status).toBe(503)
    await relay.open()
    await seenOn(node, 0)
  })

  test('reads are answered while a sync hangs, and the sync recovers', async () => {
    const { origin, relay } = await farOrigin()
    const node = await rig.node(relay, { TURSO_SYNC_INTERVAL: '0.1', NEARSIDE_SYNC_TIMEOUT: '1' })
    relay.silence()
    await run(origin, 'UPDATE t SET n = 1')
    const answers = new Set()
    await until('the sync to be abandoned', async () => {
      const abandoned = node.process.output.includes('no progress')
      const { value, route } = await query(node, 'SELECT n FROM t')
      answers.add(`${value} ${route}`)
      return abandoned
    })
    expect([...answers]).toEqual(['0 local'])
    await relay.open()
    await seenOn(node, 1)
  })

  test('a write whose sync hangs is acknowledged, and reads go to the origin until it is covered', async () => {
    const { relay } = await farOrigin()
    const node = await rig.node(relay, { ...UNFOLLOWED, NEARSIDE_SYNC_TIMEOUT: '3' })
    relay.fate = (path) => (isSync(path) ? 'hang' : undefined)
    await run(node, 'UPDATE t SET n = 1')
    expect(await query(node, 'SELECT n FROM t')).toMatchObject({ value: 1, route: 'origin' })
    relay.cut()
    expect(await query(node, 'SELECT n FROM t')).toMatchObject({
      status: 503,
      code: 'ORIGIN_UNAVAILABLE',
    })
    await node.stop('SIGKILL')
    await node.start()
    expect(await query(node, 'SELECT n FROM t')).toMatchObject({ status: 503 })
    await relay.open()
    await seenOn(node, 1)
  })
})
