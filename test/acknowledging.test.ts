import { describe, expect, test } from 'bun:test'
import {
  batch,
  CLOSE,
  cursor,
  execute,
  pipeline,
  query,
  run,
  sequence,
  streamOf,
} from './support/hrana.ts'
import { ORIGINS, Rig, until } from './support/rig.ts'
import { openSocket } from './support/socket.ts'
import { hangSyncs, UNFOLLOWED } from './support/syncs.ts'

/** `NEARSIDE_WRITE_ACK=auto`. Syncs hang here, so a write stays uncovered, and a held read ends at the origin. */

const rig = new Rig('each')
const TABLES = ['posts', 'counts', 'tags', 'news']
const SCHEMA = `
  ${TABLES.map((name) => `CREATE TABLE ${name} (n); INSERT INTO ${name} VALUES (0);`).join('')}
  CREATE TABLE warm (n);
  CREATE VIEW tally AS SELECT n FROM counts;
  CREATE TRIGGER counting AFTER UPDATE ON posts BEGIN UPDATE counts SET n = new.n; END`
const WRITE = 'UPDATE posts SET n = 1'

async function start(kind, env = {}) {
  const origin = await rig.origin(kind)
  await run(origin, SCHEMA)
  const relay = await rig.relay(origin, 30)
  const node = await rig.node(relay, { ...UNFOLLOWED, NEARSIDE_SYNC_TIMEOUT: '30', ...env })
  // A first write has the node fetch its schema.
  await run(node, 'INSERT INTO warm VALUES (1)')
  await query(node, 'SELECT * FROM warm')
  return { origin, relay, node }
}

/** Each table's value and route, read side by side. */
async function seen(node, names = [...TABLES, 'tally']) {
  const replies = await Promise.all(names.map((name) => query(node, `SELECT n FROM ${name}`)))
  return Object.fromEntries(
    replies.map(({ value, route, code }, at) => [names[at], code ?? `${value} ${route}`]),
  )
}
const HELD = {
  posts: '1 origin',
  counts: '1 origin',
  tally: '1 origin',
  tags: '0 local',
  news: '0 local',
}

describe.each(ORIGINS)('in front of %s', (kind) => {
  test.each([
    ['a statement', (node) => query(node, WRITE)],
    ['a script', (node) => pipeline(node, [sequence(`SELECT 1; ${WRITE}`), CLOSE])],
    ['a batch', (node) => pipeline(node, [batch('BEGIN IMMEDIATE', WRITE, 'COMMIT'), CLOSE])],
    ['a cursor', (node) => cursor(node, [WRITE])],
    [
      'stored SQL',
      async (node) => {
        const stream = streamOf(node)
        await stream.send({ type: 'store_sql', sql_id: 1, sql: WRITE })
        await stream.send({ type: 'execute', stmt: { sql_id: 1 } })
      },
    ],
    [
      'a transaction on a WebSocket',
      async (node) => {
        const session = await openSocket(node)
        for (const sql of ['BEGIN', WRITE, 'COMMIT']) await session.send(execute(sql))
      },
    ],
  ])('%s holds the reads of the tables that it changes, and no others', async (_, write) => {
    const { relay, node } = await start(kind)
    hangSyncs(relay)
    await write(node)
    expect(await seen(node)).toEqual(HELD)
    await relay.open()
    relay.dropConnections()
    await until('the sync', async () => (await seen(node, ['tally'])).tally === '1 local')
  })

  test('a held read waits for the sync and is then local, also from the result cache', async () => {
    const { node } = await start(kind)
    for (let n = 1; n <= 5; n++) {
      for (const _ of [1, 2, 3, 4]) await query(node, 'SELECT n FROM tally')
      await query(node, `UPDATE posts SET n = ${n}`)
      expect(await seen(node, ['tally'])).toEqual({ tally: `${n} local` })
      expect((await cursor(node, ['SELECT n FROM posts'])).entries[1].row[0].value).toBe(`${n}`)
    }
  })

  test('a transaction counts all its statements, those that read too, on whichever node they ran', async () => {
    const env = { NEARSIDE_SECRET: 'one secret for the fleet' }
    const { relay, node } = await start(kind, env)
    const other = await rig.node(relay, { ...UNFOLLOWED, ...env })
    hangSyncs(relay)
    const stream = streamOf(other)
    for (const sql of ['BEGIN IMMEDIATE', WRITE, 'SELECT n FROM tags']) await stream.rows(sql)
    stream.server = node
    await stream.rows('COMMIT')
    const { posts, tally, tags } = await seen(node)
    expect([posts, tally, tags]).toEqual(['1 origin', '1 origin', '0 origin'])
  })

  test.each([
    ['DDL', async () => {}, 'CREATE TABLE fresh (n)', '0 origin'],
    [
      'a trigger that the replica does not have yet',
      (origin) =>
        run(origin, 'CREATE TRIGGER late AFTER UPDATE ON posts BEGIN UPDATE news SET n = 7; END'),
      WRITE,
      '7 origin',
    ],
  ])('%s holds every read', async (_, prepare, write, news) => {
    const { origin, relay, node } = await start(kind)
    hangSyncs(relay)
    await prepare(origin)
    await query(node, write)
    expect(await seen(node, ['news', 'tags'])).toEqual({ news, tags: '0 origin' })
    expect((await query(node, 'SELECT count(*) FROM sqlite_schema')).route).toBe('origin')
  })

  test('with the origin gone only the held reads fail, and after a restart all do', async () => {
    const { relay, node } = await start(kind)
    hangSyncs(relay)
    await query(node, WRITE)
    relay.cut()
    const gone = 'ORIGIN_UNAVAILABLE'
    expect(await seen(node, ['tally', 'news'])).toEqual({ tally: gone, news: '0 local' })
    await node.stop('SIGKILL')
    await node.start()
    expect(await seen(node, ['tally', 'news'])).toEqual({ tally: gone, news: gone })
    await relay.open()
    await until('the sync', async () => (await seen(node, ['tally'])).tally === '1 local')
  })

  test('a node that is stopped just after a write first fetches it', async () => {
    const { relay, node } = await start(kind)
    relay.delayMs = 300
    await query(node, WRITE)
    await node.stop()
    relay.cut()
    expect(await seen(await node.start(), ['tally'])).toEqual({ tally: '1 local' })
  })

  test.each([
    ['auto', 'nobody reads', 'warm', false],
    ['auto', 'another table is read often', 'news', false],
    ['auto', 'its table is read often', 'tally', true],
    ['replica', 'nobody reads', 'warm', true],
  ])('with %s, when %s (%s), the writer waits: %p', async (ack, _, table, waits) => {
    const { relay, node } = await start(kind, { NEARSIDE_WRITE_ACK: ack })
    relay.delayMs = 100
    await Promise.all(Array.from({ length: 200 }, () => query(node, `SELECT n FROM ${table}`)))
    // A writer that has waited gets the replica's position, and any other a moment at the origin.
    expect((await query(node, WRITE)).bookmark.includes('.p.')).toBe(waits)
    expect(await seen(node, ['tally'])).toEqual({ tally: '1 local' })
  })
})
