import { describe, expect, test } from 'bun:test'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { differingPages } from '../scripts/rig/pages.ts'
import { fleetOf, freeze, logged, wake } from './support/fleet.ts'
import { post, query, run, series } from './support/hrana.ts'
import { rebuilds } from './support/replicas.ts'
import { Rig, Running, TOKEN, tempFolder, until } from './support/rig.ts'
import { hangSyncs, UNFOLLOWED } from './support/syncs.ts'
import { bearer } from './support/tokens.ts'

/** What a fleet downloads from Turso Cloud, by the double's meter. */

const rig = new Rig('each')
const FRAME = 4120
/** Room for each node to test its history once. A second download would be hundreds of frames. */
const TESTS_OF_HISTORY = 30
const ADMIN = 'the-token-of-an-operator'
const read = (node) => query(node, 'SELECT n FROM t')
const shows = (nodes, n) =>
  until(`${n} to show locally`, async () =>
    (await Promise.all(nodes.map(read))).every(
      ({ value, route }) => value === n && route === 'local',
    ),
  )
const fill = (table, rows) =>
  `CREATE TABLE ${table} AS ${series(rows, "printf('%04000d', x) AS body")}`

/** How many frames' worth the origin sends during some work, beyond the frames that are written. */
async function extraFrames(origin, work) {
  const written = () =>
    origin
      .history()
      .generations.values()
      .reduce((sum, { frames }) => sum + frames.length, 0)
  const before = { bytes: origin.meter.bytes, frames: written() }
  await work()
  return (origin.meter.bytes - before.bytes) / FRAME - (written() - before.frames)
}

const expectSamePages = (origin, nodes) =>
  until('equal pages', () => {
    for (const node of nodes) expect(differingPages(node.replicaPath, origin.history())).toEqual([])
    return true
  })

test('three regions download each frame once, whoever writes', async () => {
  const { origin, add } = await fleetOf(rig, 'cloud')
  const nodes = await Promise.all(['iad', 'ams', 'syd'].map((REGION) => add({ REGION })))
  let [n, extraInAll] = [0, 0]
  // A node does without a peer that is slow, as on a busy machine. So a costly write has two more tries.
  async function expectShared(writer, rows) {
    const write = async () => {
      await run(writer, `BEGIN; ${fill(`t${++n}`, rows)}; UPDATE t SET n = ${n}; COMMIT`)
      await shows(nodes, n)
    }
    const extras = []
    do extras.push(await extraFrames(origin, write))
    while (extras.length < 3 && extras.at(-1) >= TESTS_OF_HISTORY)
    extraInAll += extras.at(-1)
    expect(extraInAll).toBeLessThan(TESTS_OF_HISTORY)
  }
  for (const writer of [...nodes, origin, ...nodes, origin]) await expectShared(writer, 40)
  // One transaction of many ranges, and a generation that ends with it.
  origin.history().framesPerGeneration = 1
  await expectShared(nodes[0], 1000)
  await expectSamePages(origin, nodes)
})

test('nodes that start together on new disks download the database once', async () => {
  const { origin, add } = await fleetOf(rig, 'cloud')
  await run(origin, fill('exported', 300))
  origin.history().rollOver()
  await run(origin, fill('framed', 200))
  const size =
    origin.history().generations.get(2).base.length / FRAME + origin.history().frames.length
  let nodes
  const extra = await extraFrames(origin, async () => {
    nodes = await Promise.all([add(), add(), add()])
  })
  expect(extra - size).toBeLessThan(TESTS_OF_HISTORY)
  await expectSamePages(origin, nodes)
})

describe("a peer's copy", () => {
  async function pastACheckpoint() {
    const { origin, add } = await fleetOf(rig, 'cloud', { env: { NEARSIDE_ADMIN_TOKEN: ADMIN } })
    const first = await add()
    await run(first, `${fill('large', 4300)}; UPDATE t SET n = 1`)
    await shows([first], 1)
    await run(first, 'DELETE FROM large WHERE rowid % 2; UPDATE t SET n = 2')
    await shows([first], 2)
    return { origin, add, first }
  }

  test('is whole while the peer goes on syncing, compressed, and costs nothing at the origin', async () => {
    const { origin, add, first } = await pastACheckpoint()
    let [isWriting, n, second, sent] = [true, 2, undefined, 0]
    const extra = await extraFrames(origin, async () => {
      const writer = (async () => {
        while (isWriting)
          await run(
            first,
            `UPDATE large SET body = ${++n} WHERE rowid % 500 = ${n % 250} * 2; UPDATE t SET n = ${n}`,
          )
      })()
      // With a door that is shut, all that it gets comes over its own socket.
      first.door.tapReplies = ({ length }) => {
        sent += length
      }
      second = await add({ NEARSIDE_PEER_URL: 'http://127.0.0.1:1' })
      isWriting = false
      await writer
      await shows([first, second], n)
    })
    expect(extra).toBeLessThan(400)
    expect(sent).toBeWithin(10_000, 4300 * 400)
    await expectSamePages(origin, [second])

    // An operator's rebuild has the peer prove its history first.
    const rebuilt = await extraFrames(origin, async () => {
      await post(second, '/admin/rebuild', {}, bearer(ADMIN))
      await until('the rebuild', () => rebuilds(second).length === 1)
      await shows([second], n)
    })
    expect(rebuilt).toBeLessThan(TESTS_OF_HISTORY)
    await expectSamePages(origin, [second])
  })

  test('is given by a replica that has no log of frames, as after an upgrade', async () => {
    const { origin, add } = await fleetOf(rig, 'cloud')
    await run(origin, fill('large', 300))
    const first = await add()
    await first.stop()
    rmSync(`${first.replicaPath}-frames-1`, { recursive: true })
    await (await first.start()).ready()
    const extra = await extraFrames(origin, async () => expectSamePages(origin, [await add()]))
    expect(extra).toBeLessThan(TESTS_OF_HISTORY)
  })

  test('is taken from a database that the peer has on disk and not open', async () => {
    const { origin, add } = await fleetOf(rig, 'cloud')
    await run(origin, fill('large', 300))
    const env = { TURSO_DATABASE_URL: `${origin.url}/d/{database}` }
    const shop = ({ url }) => ({ url: `${url}/db/shop`, token: TOKEN })
    const first = await add(env)
    await shows([shop(first)], 0)
    await first.stop()
    await first.start()
    const second = await add(env)
    expect(await extraFrames(origin, () => shows([shop(second)], 0))).toBeLessThan(TESTS_OF_HISTORY)
  })
})

test('a node that was stopped gets the frames that it missed from a peer', async () => {
  const { origin, add } = await fleetOf(rig, 'cloud')
  const [a, b] = await Promise.all([add(), add()])
  await b.stop()
  const extra = await extraFrames(origin, async () => {
    await run(a, `${fill('large', 300)}; UPDATE t SET n = 1`)
    await shows([a], 1)
    await b.start()
    await shows([b], 1)
  })
  expect(extra).toBeLessThan(TESTS_OF_HISTORY)
  await expectSamePages(origin, [b])
})

test('a peer that is frozen, or cannot sync, is not needed', async () => {
  const { origin, add } = await fleetOf(rig, 'cloud')
  const [a, b] = await Promise.all([add({ REGION: 'iad' }), add({ REGION: 'syd' })])
  hangSyncs(a.link)
  await run(a, 'UPDATE t SET n = 1')
  await shows([b], 1)
  await run(a, 'UPDATE t SET n = 2')
  freeze(a)
  await shows([b], 2)
  await run(origin, 'UPDATE t SET n = 3')
  await shows([b, await add({ REGION: 'ams' })], 3)
  wake(a)
})

test('a peer in front of another origin with the same frames gives none', async () => {
  const { add } = await fleetOf(rig, 'cloud')
  const { origin: twin } = await fleetOf(rig, 'cloud')
  const a = await add()
  const b = await add({ TURSO_DATABASE_URL: twin.url })
  await run(twin, 'UPDATE t SET n = 2')
  await run(a, 'UPDATE t SET n = 1')
  await shows([b], 2)
  await shows([a], 1)
  expect(logged(b, 'A peer shares no frames').length).toBe(1)
  expect([rebuilds(a), rebuilds(b)]).toEqual([[], []])
})

test("a fleet whose database is made anew does not take a peer's old pages", async () => {
  const { origin, add } = await fleetOf(rig, 'cloud')
  const nodes = await Promise.all([add(), add(), add()])
  const sqld = await rig.sqld()
  await run(
    sqld,
    `CREATE TABLE other (n); CREATE TABLE t (n); INSERT INTO t VALUES (5); ${fill('large', 200)}`,
  )
  origin.recreate(sqld)
  const seen = new Set()
  await until('the new rows', async () => {
    const replies = await Promise.all(nodes.map(read))
    for (const { value } of replies) seen.add(value)
    return replies.every(({ value, route }) => value === 5 && route === 'local')
  })
  expect(seen.difference(new Set([0, 5]))).toEqual(new Set())
  await expectSamePages(origin, nodes)
})

test('an idle fleet polls about as often as one node, stays fresh, and outlives its poller', async () => {
  const { origin, add } = await fleetOf(rig, 'cloud', { env: { NEARSIDE_FRESH_WITHIN: '0.5' } })
  const nodes = await Promise.all(['iad', 'iad', 'ams', 'syd'].map((REGION) => add({ REGION })))
  const pollsOf = ({ link }) => link.requests.filter((path) => path.startsWith('/sync/')).length
  const untilPolls = async (count) => {
    for (const { link } of nodes) link.requests = []
    await until('polls', () => Math.max(...nodes.map(pollsOf)) >= count)
  }
  await untilPolls(3)
  await untilPolls(8)
  expect(nodes.reduce((sum, node) => sum + pollsOf(node), 0)).toBeLessThan(16)
  const [poller, ...others] = nodes.toSorted((one, other) => pollsOf(other) - pollsOf(one))
  for (const { headers, route } of await Promise.all(others.map(read)))
    expect([route, Number(headers.get('x-nearside-age')) <= 1]).toEqual(['local', true])
  await poller.stop('SIGKILL')
  await run(origin, 'UPDATE t SET n = 1')
  await shows(others, 1)
})

test('a write that changes nothing costs no frame, on any node', async () => {
  const { origin, add } = await fleetOf(rig, 'cloud', { env: UNFOLLOWED })
  const nodes = await Promise.all([add(), add()])
  const extra = await extraFrames(origin, async () => {
    for (const writer of [...nodes, ...nodes]) {
      await run(writer, 'UPDATE t SET n = 1 WHERE 0')
      await shows(nodes, 0)
    }
  })
  expect(extra).toBeLessThan(0.5)
})

describe("an application's embedded replica", () => {
  /** The addon blocks its thread, which the double needs, so it runs in a process of its own. */
  async function syncAndRead(node, path, write = '') {
    const script = `
      const replica = new (require(${JSON.stringify(Bun.resolveSync('libsql', import.meta.dir))}))(
        ${JSON.stringify(path)}, { syncUrl: '${node.url}', authToken: '${TOKEN}' })
      replica.sync()
      ${write && `replica.prepare('${write}').run()`}
      console.log('n is', replica.prepare('SELECT n FROM t').get().n)`
    const child = new Running([process.execPath, '-e', script])
    await child.ended
    return Number(/n is (\d+)/.exec(child.output)?.[1] ?? expect(child.output).toBe(''))
  }

  test("is fed from the node's copy, across generations, and sees its own writes", async () => {
    const { origin, add } = await fleetOf(rig, 'cloud')
    await run(origin, fill('exported', 200))
    origin.history().rollOver()
    const node = await add()
    const path = join(tempFolder(), 'application.db')
    const extra = await extraFrames(origin, async () => {
      await run(node, `${fill('framed', 200)}; UPDATE t SET n = 1`)
      expect(await syncAndRead(node, path)).toBe(1)
      await run(node, 'UPDATE t SET n = 2')
      await shows([node], 2)
      origin.history().rollOver()
      expect(await syncAndRead(node, path, 'UPDATE t SET n = n + 1')).toBe(3)
    })
    expect(extra).toBeLessThan(TESTS_OF_HISTORY)
    expect(differingPages(path, origin.history())).toEqual([])
    node.link.cut()
    expect(await syncAndRead(node, join(tempFolder(), 'new.db'))).toBe(3)
  })

  test('is passed through for what the node no longer has', async () => {
    const { origin, add } = await fleetOf(rig, 'cloud')
    const path = join(tempFolder(), 'application.db')
    const first = await add()
    expect(await syncAndRead(first, path)).toBe(0)
    await first.stop()
    await run(origin, `${fill('framed', 50)}; UPDATE t SET n = 1`)
    origin.history().rollOver()
    await run(origin, 'UPDATE t SET n = 2')
    expect(await syncAndRead(await add(), path)).toBe(2)
    expect(differingPages(path, origin.history())).toEqual([])
  })
})
