import { expect, test } from 'bun:test'
import { certificate } from '../support/certificates.ts'
import { at } from '../support/group.ts'
import { query, run } from '../support/hrana.ts'
import { READ_ONLY, rawRequest, times } from '../support/load.ts'
import { allShow, manyOn } from '../support/many-databases.ts'
import { Rig, until } from '../support/rig.ts'
import { tampered } from '../support/tamper.ts'

/** Every request to an origin takes its own slot, so that none waits unseen inside Bun's `fetch`. */

const rig = new Rig('each')
const never = () => new Promise(() => {})

test('log streams that never end leave a write its slot', async () => {
  const sqld = await rig.sqld()
  await run(sqld, 'CREATE TABLE t (v)')
  let open = 0
  const origin = tampered(rig, sqld, (path) =>
    path.endsWith('/LogEntries') && ++open ? never() : undefined,
  )
  const node = await rig.node(origin, {
    NEARSIDE_READ_TOKEN: READ_ONLY,
    NEARSIDE_FRESH_WITHIN: 'off',
  })
  for (let n = 0; n < 260; n++)
    rawRequest(rig, node, '/wal_log.ReplicationLog/LogEntries', '', { token: READ_ONLY })
  await until('the streams to open', () => open >= 50)
  await times(20, () => run(node, 'INSERT INTO t VALUES (1)'))
  expect(await query(node, 'SELECT count(*) FROM t')).toMatchObject({ route: 'local', value: 20 })
  expect(open).toBeLessThan(100)
})

test('a write passes the syncs of 100 databases that all hang, and they recover', async () => {
  const cloud = await rig.origin('cloud')
  await run(cloud, 'CREATE TABLE t (v)')
  const redis = await rig.redis()
  let held: PromiseWithResolvers<Response> | undefined
  let hanging = 0
  const node = await manyOn(
    rig,
    cloud,
    (route) => (route.startsWith('/sync/') && held && ++hanging ? held.promise : undefined),
    { REDIS_CONNECTION_STRING: redis.url, NEARSIDE_FRESH_WITHIN: 'off' },
  )
  const databases = Array.from({ length: 100 }, (_, n) => at(node, `db${n}`))
  await allShow(databases, 0)
  held = Promise.withResolvers()
  const publisher = new Bun.RedisClient(redis.url)
  rig.defer(() => publisher.close())
  await publisher.publish('sync', 'sync')
  await until('the syncs to hang', () => hanging >= 60)
  await run(databases[0], 'INSERT INTO t VALUES (1)')
  held.resolve(new Response('', { status: 404 }))
  held = undefined
  await publisher.publish('sync', 'sync')
  await allShow(databases, 1)
})

test("NEARSIDE_ORIGIN_TIMEOUT holds beyond Bun's own limit on a silent request", async () => {
  const sqld = await rig.sqld()
  await run(sqld, 'CREATE TABLE t (v)')
  const slow = tampered(rig, sqld, (_, pass, body) =>
    // The passing of time is what this tests. Bun's timer moves in steps of four seconds.
    String(body).includes('INSERT') ? Bun.sleep(10_000).then(() => pass()) : undefined,
  )
  const node = await rig.node(slow, { BUN_CONFIG_HTTP_IDLE_TIMEOUT: '1' })
  await run(node, 'INSERT INTO t VALUES (1)')
  expect((await query(node, 'SELECT count(*) FROM t')).value).toBe(1)
})

test('connections to 100 hosts over TLS are reused', async () => {
  const { cert, key } = certificate()
  const tls = { cert: Bun.file(cert), key: Bun.file(key) }
  const connections = new Set()
  const cloud = await rig.origin('cloud')
  await run(cloud, 'CREATE TABLE t (v)')
  const hosts = Array.from({ length: 100 }, (_, n) =>
    Bun.serve({
      hostname: '127.0.0.1',
      port: 0,
      idleTimeout: 0,
      tls,
      async fetch(request, server) {
        const { pathname } = new URL(request.url)
        const body = await request.text()
        if (!body.includes('counted')) return new Response('', { status: 400 })
        connections.add(`${n} ${server.requestIP(request).port}`)
        const headers = { authorization: `Bearer ${cloud.token}` }
        return Response.json(
          await (await fetch(cloud.url + pathname, { method: 'POST', headers, body })).json(),
        )
      },
    }),
  )
  rig.defer(() => Promise.all(hosts.map((host) => host.stop(true))))
  const listed = hosts.map(({ url }, n) => [`db${n}`, { url: url.origin }])
  const node = await rig.node(cloud, {
    NEARSIDE_DATABASES: JSON.stringify(Object.fromEntries(listed)),
    NODE_EXTRA_CA_CERTS: cert,
    QUIET: '1',
  })
  const headers = { 'x-nearside-consistency': 'strong' }
  const round = async () => {
    for (const [name] of listed)
      expect((await query(at(node, name), "SELECT 'counted'", { headers })).value).toBe('counted')
  }
  await round()
  await round()
  const opened = connections.size
  await round()
  expect(connections.size - opened).toBeLessThan(25)
})
