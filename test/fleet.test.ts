import { describe, expect, test } from 'bun:test'
import { Redis } from 'ioredis'
import { bookmarkFetch } from '../src/client/bookmark-fetch.mjs'
import {
  CLOSE,
  cursor,
  execute,
  pipeline,
  query,
  rowsOf,
  run,
  sequence,
  streamOf,
} from './support/hrana.ts'
import { clientOf, metricOf, ORIGINS, Rig, until } from './support/rig.ts'
import { openSocket } from './support/socket.ts'
import { hangSyncs, syncsThrough, UNFOLLOWED } from './support/syncs.ts'

const rig = new Rig('each')
const read = (node, headers = {}) => query(node, 'SELECT n FROM t', { headers })
const at = (bookmark) => ({ 'x-nearside-bookmark': bookmark })
const seenOn = (node, n) =>
  until(`${n} to show locally`, async () => {
    const { value, route } = await read(node)
    return value === n && route === 'local'
  })

/** Two nodes without Redis, each on a link of its own. */
async function fleet(kind, env = {}) {
  const origin = await rig.origin(kind)
  await run(origin, 'CREATE TABLE t (n); INSERT INTO t VALUES (0)')
  const links = [await rig.relay(origin), await rig.relay(origin)]
  const [a, b] = await Promise.all(links.map((link) => rig.node(link, { ...UNFOLLOWED, ...env })))
  return { origin, a, b, linkA: links[0], linkB: links[1] }
}

describe.each(ORIGINS)('in front of %s', (kind) => {
  test("a bookmark shows a caller's write on another node, which then needs no more syncs for it", async () => {
    const { a, b, linkB } = await fleet(kind)
    const { bookmark } = await run(a, 'UPDATE t SET n = 1')
    expect((await read(b)).value).toBe(0)
    expect(await read(b, at(bookmark))).toMatchObject({ value: 1, route: 'local' })
    const sent = linkB.bytes
    const { bookmark: fromRead } = await read(a)
    expect(
      (await cursor(b, ['SELECT n FROM t'], { headers: at(fromRead) })).entries[1].row[0].value,
    ).toBe('1')
    expect(
      rowsOf(
        await (await openSocket(b, { headers: at(bookmark) })).send(execute('SELECT n FROM t')),
      ),
    ).toEqual([[1]])
    expect(linkB.bytes).toBe(sent)
  })

  test('a caller never goes back in time after a strong read, on either node', async () => {
    const { origin, a, b } = await fleet(kind)
    await run(origin, 'UPDATE t SET n = 1')
    const strong = await read(a, { 'x-nearside-consistency': 'strong' })
    expect([strong.value, strong.route, (await read(a)).value]).toEqual([1, 'origin', 0])
    // A request that reads nothing must not weaken the bookmark.
    const { bookmark } = await pipeline(b, [CLOSE], { headers: at(strong.bookmark) })
    for (const node of [a, b])
      expect(await read(node, at(bookmark))).toMatchObject({ value: 1, route: 'local' })
    expect((await read(a, { 'x-nearside-consistency': 'strongest' })).status).toBe(400)
  })

  test('two sights of the origin with no sync between them give two bookmarks', async () => {
    const { origin, a, b } = await fleet(kind)
    for (const n of [1, 2]) {
      await run(origin, `UPDATE t SET n = ${n}`)
      const { bookmark } = await read(a, { 'x-nearside-consistency': 'strong' })
      expect((await read(b, at(bookmark))).value).toBe(n)
    }
  })

  test('a stale, foreign or garbled bookmark costs one sync at most', async () => {
    const { a, b, linkB } = await fleet(kind)
    const { bookmark } = await read(a)
    const odd = [
      bookmark.replace(/\.p\.\d+\.\d+\.\w+/, '.p.99.999999.x'),
      bookmark.replace(/\.p\..*/, '.m.999999.0'),
      '1.other.db',
      '2.later',
      'é%, ,,x',
    ]
    for (const each of odd) {
      const before = syncsThrough(linkB)
      for (const _ of [1, 2, 3])
        expect(await read(b, at(each))).toMatchObject({ value: 0, route: 'local' })
      expect(syncsThrough(linkB) - before).toBe(1)
    }
  })

  test('a node that cannot sync asks the origin, and without one refuses only what it cannot show', async () => {
    const { a, b, linkB } = await fleet(kind)
    const { bookmark: old } = await read(a)
    const { bookmark } = await run(a, 'UPDATE t SET n = 1')
    hangSyncs(linkB)
    expect(await read(b, at(bookmark))).toMatchObject({ value: 1, route: 'origin' })
    linkB.cut()
    await b.stop()
    await b.start()
    expect(await read(b, at(bookmark))).toMatchObject({ status: 503, bookmark })
    for (const each of [old, 'garbled'])
      expect(await read(b, at(each))).toMatchObject({ value: 0, route: 'local' })
  })

  test('the fetch wrapper carries it for a stock client behind a load balancer', async () => {
    const { a, b } = await fleet(kind)
    let turn = 0
    const balancer = (request) =>
      fetch(new Request(request.url.replace(a.url, [a, b][turn++ % 2].url), request))
    const carrying = bookmarkFetch({ fetch: balancer })
    const client = clientOf(a, { fetch: carrying })
    for (let n = 3; n <= 15; n += 3) {
      await Promise.all([1, 2, 3].map(() => client.execute('UPDATE t SET n = n + 1')))
      expect((await client.execute('SELECT n FROM t')).rows[0].n).toBe(n)
    }
    const writer = bookmarkFetch()
    await clientOf(a, { fetch: writer }).execute('UPDATE t SET n = -1')
    const elsewhere = clientOf(b, { fetch: bookmarkFetch({ bookmark: writer.bookmark }) })
    expect([
      (await elsewhere.execute('SELECT n FROM t')).rows[0].n,
      carrying.bookmark.includes(','),
    ]).toEqual([-1, false])
  })

  test('a browser carries it in a signed HttpOnly cookie', async () => {
    const { a, b } = await fleet(kind, { NEARSIDE_SECRET: 'one secret for the fleet' })
    const page = { origin: 'https://app.example', 'x-forwarded-proto': 'https' }
    const { headers } = await query(a, 'UPDATE t SET n = 1', { headers: page })
    expect(headers.get('set-cookie')).toMatch(/HttpOnly.*Secure.*SameSite=None/)
    expect([
      headers.get('access-control-allow-origin'),
      headers.get('access-control-allow-credentials'),
    ]).toEqual([page.origin, 'true'])
    const [cookie] = headers.get('set-cookie').split(';')
    expect(await read(b, { cookie })).toMatchObject({ value: 1, route: 'local' })
    expect((await read(b, { cookie: cookie.replace('=1.', '=9.') })).value).toBe(1)
  })

  test('a transaction begun on one node goes on at another, with its stored SQL', async () => {
    const { a, b } = await fleet(kind, { NEARSIDE_SECRET: 'one secret for the fleet' })
    const stream = streamOf(a)
    await stream.send(
      { type: 'store_sql', sql_id: 1, sql: 'UPDATE t SET n = n + 1' },
      execute('BEGIN'),
    )
    for (stream.server of [b, a]) await stream.send({ type: 'execute', stmt: { sql_id: 1 } })
    stream.server = b
    expect([await stream.rows('SELECT n FROM t'), (await read(b)).value]).toEqual([[[2]], 0])
    await stream.rows('COMMIT')
    expect(await read(b)).toMatchObject({ value: 2, route: 'local' })
  })

  test('with NEARSIDE_WRITE_ACK=origin a write does not wait for its sync, and is still seen', async () => {
    const { a, linkA } = await fleet(kind, { NEARSIDE_WRITE_ACK: 'origin' })
    linkA.delayMs = 200
    await run(a, 'UPDATE t SET n = 1')
    expect(await read(a)).toMatchObject({ value: 1, route: 'origin' })
    await seenOn(a, 1)
  })

  test('past NEARSIDE_MAX_STALENESS reads go to the origin, or fail with 503', async () => {
    const { a, linkA } = await fleet(kind, {
      NEARSIDE_MAX_STALENESS: '1',
      TURSO_SYNC_INTERVAL: '0.4',
    })
    await seenOn(a, 0)
    hangSyncs(linkA)
    const { headers } = await until('the replica to be too old', async () => {
      const reply = await read(a)
      return reply.route === 'origin' && reply
    })
    expect(Number(headers.get('x-nearside-age'))).toBeGreaterThan(1)
    linkA.cut()
    expect(await read(a)).toMatchObject({ status: 503, code: 'REPLICA_TOO_STALE' })
    expect((await fetch(`${a.url}/health`)).status).toBe(503)
    await linkA.open()
    await seenOn(a, 0)
  })
})

test("Hrana's replication_index is honoured, and one that is never reached costs one sync", async () => {
  const { origin, b, linkB } = await fleet('sqld')
  const { replication_index } = (await query(origin, 'UPDATE t SET n = 1')).results[0].response
    .result
  const readAt = async (index) =>
    (await pipeline(b, [execute('SELECT n FROM t', [], { replication_index: index })])).results[0]
  const result = await readAt(Number(replication_index))
  expect([rowsOf(result), result.response.result.replication_index]).toEqual([
    [[1]],
    replication_index,
  ])
  const before = syncsThrough(linkB)
  for (const _ of [1, 2]) expect(rowsOf(await readAt('999999999'))).toEqual([[1]])
  expect(syncsThrough(linkB) - before).toBe(1)
})

test("a low position in sqld's new log is not taken for an old one", async () => {
  const { origin, a, b, linkB } = await fleet('sqld')
  for (let n = 1; n <= 10; n++) await run(b, `UPDATE t SET n = ${n}`)
  linkB.cut()
  await origin.stop('SIGKILL')
  await origin.start()
  await run(a, 'UPDATE t SET n = 11')
  await seenOn(a, 11)
  expect((await read(b, at((await read(a)).bookmark))).status).toBe(503)
})

test('a baton of another fleet is refused', async () => {
  const { a, b } = await fleet('sqld')
  const { baton } = await pipeline(a, [sequence('BEGIN')])
  expect(await pipeline(b, [execute('SELECT 1')], { baton })).toMatchObject({
    status: 400,
    code: 'BATON_INVALID',
  })
})

describe('notices', () => {
  async function withRedis(env = {}) {
    const redis = await rig.redis()
    const redisLink = await rig.relay(redis)
    const parts = await fleet('sqld', {
      REDIS_CONNECTION_STRING: `redis://127.0.0.1:${redisLink.port}`,
      ...env,
    })
    const publisher = new Redis(redis.url).on('error', () => {})
    rig.defer(() => publisher.disconnect())
    await until(
      'both subscriptions',
      async () => (await publisher.pubsub('NUMSUB', 'sync'))[1] === 2,
    )
    return { ...parts, redis, redisLink, publisher }
  }

  test('1,000 in a burst leave one sync running and one waiting', async () => {
    const { origin, b, linkB, publisher } = await withRedis()
    await read(b, at('wait for the syncs of the start'))
    await run(origin, 'UPDATE t SET n = 1')
    linkB.delayMs = 500
    const before = syncsThrough(linkB)
    await publisher.pipeline(Array.from({ length: 1000 }, () => ['publish', 'sync', 'sync'])).exec()
    await until('the second sync', () => syncsThrough(linkB) - before === 2)
    linkB.delayMs = 0
    // This waits for one more, which starts after all that were queued.
    expect((await read(b, at('and one more'))).value).toBe(1)
    expect(syncsThrough(linkB) - before).toBe(3)
  })

  test('start no sync for a write that an earlier sync has reached', async () => {
    const { a, b, linkB, publisher } = await withRedis()
    const { bookmark } = await read(a, { 'x-nearside-consistency': 'strong' })
    const marker = bookmark.split(',').at(-1)
    await read(b, at(marker))
    const before = syncsThrough(linkB)
    await publisher.publish('sync', JSON.stringify({ v: 1, node: 'far', db: 'default', marker }))
    await until('the notice', () => metricOf(b, 'notices_total{direction="received"}'))
    await read(b, at('and one more'))
    expect(syncsThrough(linkB) - before).toBe(1)
  })

  test('are debounced, and the last is never dropped', async () => {
    const { a, b, linkB } = await withRedis({ REDIS_SYNC_DEBOUNCE: '1' })
    const [before, began] = [syncsThrough(linkB), performance.now()]
    for (let n = 1; n <= 20; n++) await run(a, `UPDATE t SET n = ${n}`)
    await seenOn(b, 20)
    expect(syncsThrough(linkB) - before).toBeLessThanOrEqual(2 + (performance.now() - began) / 1000)
  })

  test('when Redis restarts, writes go on, and nodes resubscribe and sync', async () => {
    const { a, b, redis } = await withRedis()
    await redis.stop()
    await run(a, 'UPDATE t SET n = 1')
    await redis.start()
    await seenOn(b, 1)
    await run(a, 'UPDATE t SET n = 2')
    await seenOn(b, 2)
  })

  test('when Redis silently stops delivering, the same', async () => {
    const { a, b, redisLink } = await withRedis()
    redisLink.strandConnections()
    await run(a, 'UPDATE t SET n = 1')
    await seenOn(b, 1)
    await run(a, 'UPDATE t SET n = 2')
    await seenOn(b, 2)
  })
})
