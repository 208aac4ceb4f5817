import { beforeAll, describe, expect, test } from 'bun:test'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { compileRelease, isInHistory, RELEASES } from '../scripts/rig/released.ts'
import { execute, query, rowsOf, run, series, streamOf } from './support/hrana.ts'
import { OPERATORS, visitor } from './support/operators.ts'
import { caughtUp, rebuilds } from './support/replicas.ts'
import { logsOf, ORIGINS, Rig, TOKEN, until } from './support/rig.ts'
import { bearer, exchange, oauth } from './support/tokens.ts'

const rig = new Rig('each')
const COUNT = 'SELECT count(*) FROM t'
const codeFor = async (node, token) =>
  (await query(node, COUNT, { headers: bearer(token) })).code ?? 'ok'

async function seeded(kind) {
  const origin = await rig.origin(kind)
  await run(origin, `CREATE TABLE t AS ${series(200, "x AS n, printf('%0500d', x) AS body")}`)
  return origin
}

for (const commit of RELEASES) {
  describe.if(await isInHistory(commit))(`after release ${commit}`, () => {
    let binary
    beforeAll(async () => {
      binary = await compileRelease(commit)
    })
    const oldNode = async (origin, env) =>
      (await rig.newNode(origin, env, [binary]).start()).ready()

    /** Today's binary, in the stopped old node's folder. */
    const upgraded = (old, origin, env = {}) =>
      rig.newNode(origin, { ...env, DB_FILEPATH: old.replicaPath }).start()

    describe.each(ORIGINS)('on %s', (kind) => {
      test.each(['SIGTERM', 'SIGKILL'])(
        'all that it stored or issued before a %s works with the origin down',
        async (signal) => {
          const origin = await seeded(kind)
          const relay = await rig.relay(origin)
          const old = await oldNode(relay, {})
          const written = await query(old, "INSERT INTO t VALUES (201, 'x')", {
            headers: { origin: 'https://app.example' },
          })
          const cookie = written.headers.getSetCookie()[0].split(';')[0]
          const stream = streamOf(old)
          await stream.send({ type: 'store_sql', sql_id: 7, sql: COUNT })
          const kept = (await exchange(old, TOKEN)).access_token
          const revoked = (await exchange(old, TOKEN)).access_token
          await oauth(old, '/oauth/revoke', { token: revoked })
          const { name, password } = logsOf(old).find((line) => line.password)
          const admin = visitor(old)
          await admin.login(name, password)
          const { entries } = await admin.call('GET', 'audit')
          await old.stop(signal)
          await relay.cut()

          const node = await upgraded(old, relay)
          await until('the replica', async () => (await query(node, COUNT)).value === 201)
          for (const headers of [{ 'x-nearside-bookmark': written.bookmark }, { cookie }])
            expect(await query(node, COUNT, { headers })).toMatchObject({ value: 201 })
          stream.server = node
          const { results } = await stream.send({ type: 'execute', stmt: { sql_id: 7 } })
          expect(rowsOf(results[0])).toEqual([[201]])
          expect([await codeFor(node, kept), await codeFor(node, revoked)]).toEqual([
            'ok',
            'AUTH_TOKEN_REVOKED',
          ])
          admin.node = node
          expect(entries.length).toBeGreaterThan(3)
          expect((await admin.call('GET', 'audit')).entries.slice(-entries.length)).toEqual(entries)
          expect((await visitor(node).login(name, password)).status).toBe(200)

          await run(origin, 'UPDATE t SET n = n + 1')
          await relay.open()
          await caughtUp(node, origin)
          expect(rebuilds(node)).toEqual([])
          expect(relay.requests.filter((path) => path.startsWith('/export')).length).toBe(
            kind === 'cloud' ? 1 : 0,
          )
        },
      )

      test('a copy of its folder, and its databases that open on demand, are served', async () => {
        const relay = await rig.relay(await seeded(kind))
        const env = {
          NEARSIDE_DATABASES: JSON.stringify({ other: { url: relay.url, token: relay.token } }),
        }
        const old = await oldNode(relay, env)
        const other = (node) => ({ url: `${node.url}/db/other`, token: TOKEN })
        await until('a replica', async () => (await query(other(old), COUNT)).route === 'local')
        await old.stop()
        await relay.cut()
        const node = rig.newNode(relay, env)
        cpSync(join(old.folder, 'data'), join(node.folder, 'data'), { recursive: true })
        await node.start()
        for (const server of [node, other(node)])
          await until('the replica', async () => (await query(server, COUNT)).value === 200)
        expect(rebuilds(node)).toEqual([])
      })

      test('old and new nodes share a Redis, and each other’s batons and bookmarks', async () => {
        const origin = await seeded(kind)
        const env = {
          ...OPERATORS,
          REDIS_CONNECTION_STRING: (await rig.redis()).url,
          NEARSIDE_FRESH_WITHIN: 'off',
        }
        const nodes = [await oldNode(origin, env), await rig.node(origin, env)]
        for (const [from, to] of [nodes, nodes.toReversed()]) {
          await run(from, 'UPDATE t SET n = n + 1')
          await caughtUp(to, origin)

          const stream = streamOf(from)
          await stream.send(execute('BEGIN'), execute("INSERT INTO t VALUES (0, '')"))
          stream.server = to
          const { bookmark } = await stream.send(execute('COMMIT'))
          const headers = { 'x-nearside-bookmark': bookmark }
          expect((await query(from, COUNT, { headers })).value).toBe(
            (await query(origin, COUNT)).value,
          )

          const token = (await exchange(from, TOKEN)).access_token
          expect(await codeFor(to, token)).toBe('ok')
          await oauth(from, '/oauth/revoke', { token })
          await until('the revocation', async () => (await codeFor(to, token)) !== 'ok')

          const admin = visitor(from)
          await admin.login('root')
          admin.node = to
          await until('both', async () => (await admin.call('GET', 'status')).fleet?.length === 2)
        }
        expect((await query(origin, COUNT)).value).toBe(202)
      })
    })
  })
}
