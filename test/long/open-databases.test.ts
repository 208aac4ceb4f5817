import { expect, test } from 'bun:test'
import { anonymousBytes } from '../../scripts/soak/sample.ts'
import { at } from '../support/group.ts'
import { query, run } from '../support/hrana.ts'
import { allReleased, MIB, peakDuring, sized } from '../support/load.ts'
import { allShow, manyOn } from '../support/many-databases.ts'
import { metricOf, Rig, until } from '../support/rig.ts'

/** The memory that many open databases take on a node of 256 MiB. */

const rig = new Rig('each')
const SMALL = { NEARSIDE_FRESH_WITHIN: 'off', NEARSIDE_MEMORY_BYTES: String(256 * MIB) }
const databasesOf = (node, length) => Array.from({ length }, (_, n) => at(node, `db${n}`))

test.each(['cloud', 'sqld'])(
  '60 databases that each fetch 3 MB from %s for a slow syncer stay within 256 MiB',
  async (kind) => {
    const origin = await rig.origin(kind)
    await run(origin, 'CREATE TABLE t (v)')
    const redis = await rig.redis()
    let askedAt = 0
    const noteAsked = () => {
      askedAt = performance.now()
    }
    const node = await manyOn(rig, origin, noteAsked, {
      ...SMALL,
      REDIS_CONNECTION_STRING: redis.url,
      NEARSIDE_MAX_OPEN_DATABASES: '60',
    })
    const databases = databasesOf(node, 60)
    await allShow(databases, 0)
    await run(origin, 'INSERT INTO t VALUES (randomblob(3000000))')
    const publisher = new Bun.RedisClient(redis.url)
    rig.defer(() => publisher.close())
    const syncers = node.children().filter(({ role }) => role === 'syncer')
    const { peak } = await peakDuring(node, async () => {
      for (const { pid } of syncers) process.kill(pid, 'SIGSTOP')
      noteAsked()
      await publisher.publish('sync', 'sync')
      await until('the fetching to stop', () => performance.now() - askedAt > 1000)
      for (const { pid } of syncers) process.kill(pid, 'SIGCONT')
      await allShow(databases, 1)
    })
    expect(peak).toBeLessThan(256 * MIB)
    await allReleased(node)
  },
  150_000,
)

test('200 databases that are used in turn stay within 256 MiB', async () => {
  const cloud = await rig.origin('cloud')
  await run(cloud, 'CREATE TABLE t (v); INSERT INTO t VALUES (randomblob(300000))')
  const node = await manyOn(rig, cloud, () => undefined, SMALL)
  const databases = databasesOf(node, 200)
  const { peak } = await peakDuring(node, async () => {
    for (let from = 0; from < databases.length; from += 10)
      await allShow(databases.slice(from, from + 10), 1)
  })
  expect(peak).toBeLessThan(256 * MIB)
}, 150_000)

test('open databases leave less for a large result, until they close', async () => {
  const cloud = await rig.origin('cloud')
  await run(cloud, 'CREATE TABLE t (v)')
  const node = await manyOn(rig, cloud, () => undefined, { ...SMALL, NEARSIDE_DATABASE_IDLE: '8' })
  const databases = databasesOf(node, 42)
  const large = () => query(databases[0], sized(7))
  await allShow(databases, 0)
  await Promise.all(databases.map((database) => query(database, 'SELECT 1')))
  expect(await large()).toMatchObject({ status: 429, code: 'NODE_BUSY' })
  await until('them to close', async () => (await metricOf(node, 'open_databases')) === 0, 30_000)
  expect((await large()).rows).toHaveLength(700)
})

test("a syncer keeps nothing of its databases' large writes", async () => {
  const cloud = await rig.origin('cloud')
  await run(cloud, 'CREATE TABLE t (v)')
  const node = await manyOn(rig, cloud, () => undefined, {
    NEARSIDE_MEMORY_BYTES: String(256 * MIB),
  })
  const databases = databasesOf(node, 40)
  await allShow(databases, 0)
  const [{ pid }] = node.children().filter(({ role }) => role === 'syncer')
  const before = anonymousBytes(pid)
  await run(cloud, 'INSERT INTO t VALUES (randomblob(1000000))')
  await allShow(databases, 1)
  expect(anonymousBytes(pid)).toBeWithin(before / 2, before + 8 * MIB)
})
