import { beforeAll, expect, test } from 'bun:test'
import * as hrana from '@libsql/hrana-client'
import * as fc from 'fast-check'
import {
  batch,
  blob,
  CLOSE,
  comparable,
  cursor,
  execute,
  float,
  int,
  NULL,
  pipeline,
  query,
  run,
  series,
  text,
} from './support/hrana.ts'
import { metricOf, Rig, TOKEN } from './support/rig.ts'
import { openSocket } from './support/socket.ts'

/** Rows that SQLite packs into one value are the origin's rows, or the query goes the general way. */

const SEED = Number(process.env.SEED ?? 20261223)
const RUNS = Number(process.env.RUNS ?? 60)
const TYPES = ['INTEGER', 'REAL', 'TEXT', 'BLOB', 'NUMERIC', '', 'TEXT COLLATE nocase', 'ANY']
const MOST_RESPONSE_BYTES = 2_000_000

const rig = new Rig('all')
let origin
let node
beforeAll(async () => {
  origin = await rig.sqld()
  await run(
    origin,
    `CREATE TABLE kinds (id INTEGER PRIMARY KEY, ${TYPES.map((type, at) => `c${at} ${type}`)});
     CREATE TABLE page (id INTEGER PRIMARY KEY, name TEXT, score REAL, photo BLOB);
     INSERT INTO page ${series(3000, "x, iif(x % 9, 'né' || x, NULL), x / 7.0, randomblob(x % 20)")};
     CREATE INDEX page_by_score ON page (score);
     CREATE TABLE computed (n, list AS (json_array(n)));
     INSERT INTO computed VALUES (1), ('a');`,
  )
  node = await rig.node(origin, {
    NEARSIDE_PACKED_ROWS: 'always',
    NEARSIDE_READERS: '1',
    NEARSIDE_CACHE_BYTES: '0',
    NEARSIDE_MAX_RESPONSE_BYTES: String(MOST_RESPONSE_BYTES),
    QUIET: '1',
  })
})

/** Runs a query three times, since a first run may teach the reader about it. Gives how many were packed. */
async function expectAsOrigin(sql, args?) {
  const before = await metricOf(node, 'packed_reads_total')
  const theirs = await query(origin, sql, { args })
  expect(theirs.rows).toBeDefined()
  for (const _ of [1, 2, 3]) {
    const { results, route } = await query(node, sql, { args })
    expect([comparable(results), route]).toEqual([comparable(theirs.results), 'local'])
  }
  return (await metricOf(node, 'packed_reads_total')) - before
}

const value = fc.oneof(
  fc.constant(NULL),
  fc.oneof(fc.integer(), fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n })).map(int),
  fc.integer().map((n) => float(n / 1000)),
  fc.integer().map((n) => float(n / 7e5)),
  fc.double({ min: 1e-9, max: 1e17, noNaN: true }).map((x) => float(-x)),
  fc.string({ unit: 'binary', maxLength: 12 }).map(text),
  fc.string({ unit: fc.constantFrom(...'"\\\0\n\x1f[],n1é😀'), maxLength: 12 }).map(text),
  fc.uint8Array({ maxLength: 9 }).map((bytes) => blob(bytes.toBase64())),
)

test('any value in a column of any type', async () => {
  const row = fc.array(value, { minLength: TYPES.length, maxLength: TYPES.length })
  const insert = `INSERT INTO kinds VALUES (NULL, ${TYPES.map(() => '?')})`
  let packed = 0
  const property = fc.asyncProperty(fc.array(row, { maxLength: 6 }), async (rows) => {
    const steps = rows.map((args) => ({ stmt: { sql: insert, args } }))
    await pipeline(node, [batch('DELETE FROM kinds', ...steps), CLOSE])
    // Sorted rows are packed after the query, and the others inside its loop.
    for (const order of ['c6, id DESC', 'id DESC'])
      if (await expectAsOrigin(`SELECT * FROM kinds ORDER BY ${order}`)) packed++
  })
  await fc.assert(property, { seed: SEED, numRuns: RUNS })
  expect(packed).toBeGreaterThan(RUNS)
})

test('any float, to its last bit', async () => {
  const floats = fc.double({ noNaN: true, noDefaultInfinity: true })
  const edges = [0, -0, 5e-324, 2 ** -10, 2 ** -72, 0.1 + 0.2, 2 ** 53 + 2, 2 ** 63, -(2 ** 63)]
  const samples = [
    ...edges,
    9223372036854.775,
    1e15 + 0.5,
    ...fc.sample(floats, { seed: SEED }),
    // Few of those are of a size that can be packed.
    ...fc.sample(fc.double({ min: 1e-3, max: 1e9, noNaN: true }), { seed: SEED, numRuns: 20 }),
  ]
  let packed = 0
  for (const x of samples) if (await expectAsOrigin('SELECT ?1, -?1', [float(x)])) packed++
  expect(packed).toBeWithin(10, samples.length)
})

test.each(['c1', 'c5'])('floats of every size share a packed column: %s', async (column) => {
  const fractions = fc.sample(fc.double({ min: 1, max: 2, noNaN: true }), { seed: SEED })
  const powers = Array.from({ length: 122 }, (_, at) => 2 ** (at - 60))
  const sizes = [
    // Each power of two, and its neighbours, is on the edge of some way of writing floats.
    ...powers.flatMap((x) => [1, 1 + 2 ** -52, 1 - 2 ** -53].map((factor) => x * factor)),
    ...powers.flatMap((x, at) => [x * fractions[at % 100], x * (1 + (at % 7) / 7)]),
    // Decimals whose digits could pass for those of another way.
    ...[53, 54, 55].flatMap((bits) => [-6, -4, -2, -1, 0, 2, 4].map((n) => (2 ** bits + n) / 1e6)),
    2 ** 63 / 1e6,
  ]
  const insert = `INSERT INTO kinds (${column}) VALUES (?1), (-?1)`
  const steps = sizes.map((x) => ({ stmt: { sql: insert, args: [float(x)] } }))
  await pipeline(node, [batch('BEGIN', 'DELETE FROM kinds', ...steps, 'COMMIT'), CLOSE])
  expect((await query(node, 'SELECT count(*) FROM kinds')).value).toBe(sizes.length * 2)
  expect(await expectAsOrigin(`SELECT ${column} FROM kinds`)).toBeGreaterThan(0)
})

test.each([
  [
    'text that SQLite knows to be JSON',
    `SELECT json('{"a": [1]}'), json_quote(name) FROM page LIMIT 9`,
  ],
  ['JSON from a table function', `SELECT key, value, atom FROM json_each('[[1],{"a":2},"s",1.5]')`],
  ['a blob that could pass for JSONB', "SELECT jsonb('[1]'), x'00', x'' FROM page LIMIT 3"],
  ['text that looks like a number or like its own frame', `SELECT '1', '["AB"]', 'null', ']['`],
  [
    'more columns than a function takes',
    `SELECT ${Array(300).fill('score, name')} FROM page LIMIT 3`,
  ],
  ['an order that no index gives', 'SELECT * FROM page ORDER BY photo DESC, id LIMIT 100'],
  ['more rows than it had before', 'SELECT * FROM page'],
  ['a generated column that SQLite knows to be JSON', 'SELECT * FROM computed'],
  ['a join', 'SELECT * FROM page a LEFT JOIN page b ON b.id = a.id * 2 WHERE a.id > 1490 LIMIT 20'],
  ['distinct values from an index', 'SELECT DISTINCT score FROM page ORDER BY 1 DESC LIMIT 5'],
  ['the same name twice', 'SELECT id, id, name AS id FROM page LIMIT 50'],
])('%s', async (_, sql) => {
  expect(await expectAsOrigin(sql)).toBeGreaterThan(0)
})

test('a result that grows past the rows which were expected is not cut short', async () => {
  for (const rows of [1, 255, 256, 257, 600, 3000, 2])
    await expectAsOrigin('SELECT id, name FROM page WHERE id <= ?', [int(rows)])
})

const COUNTS = [int(3), float(40), int(0), text('7'), int(1000), int(1001), int(-1), int(2500)]

test.each([
  ['LIMIT ?', (count) => [count]],
  ['LIMIT ? OFFSET ?', (count) => [count, int(5)]],
  ['LIMIT ?, ?', (count) => [int(5), count]],
  ['LIMIT ?2 OFFSET ?1 -- the rest', (count) => [int(5), count]],
  ['LIMIT ? + 1', (count) => [count]],
  ['LIMIT 10 OFFSET ?', (count) => [count]],
  ['LIMIT (SELECT ? LIMIT 1)', (count) => [count]],
])('a page by %s, in either order, whatever the count', async (limit, argsFor) => {
  let packed = 0
  for (const order of ['score DESC', 'name, id'])
    for (const count of COUNTS)
      packed += await expectAsOrigin(
        `SELECT id, name FROM page ORDER BY ${order} ${limit}`,
        argsFor(count),
      )
  expect(packed).toBeGreaterThan(COUNTS.length)
})

test.each([[float(1.5)], [NULL], [text('many')]])(
  'a LIMIT of %j fails as at the origin',
  async (count) => {
    const sql = 'SELECT id, name FROM page LIMIT ?'
    await expectAsOrigin(sql, [int(5)])
    const [ours, theirs] = await Promise.all(
      [node, origin].map((at) => query(at, sql, { args: [count] })),
    )
    expect([ours.rows, ours.results]).toEqual([undefined, theirs.results])
  },
)

test.each([
  ['bad JSON', "doc ->> 'n'", "'oops'"],
  ['an overflow', 'abs(doc)', '-9223372036854775808'],
])('a run that failed on %s leaves its arguments to no other', async (_, column, bad) => {
  const sql = `SELECT id, ${column} FROM docs WHERE id = ?`
  await run(
    node,
    `DROP TABLE IF EXISTS docs; CREATE TABLE docs (id INTEGER PRIMARY KEY, doc);
     INSERT INTO docs VALUES (1, 1), (2, ${bad})`,
  )
  expect(await expectAsOrigin(sql, [int(1)])).toBeGreaterThan(0)
  expect((await query(node, sql, { args: [int(2)] })).rows).toBeUndefined()
  await run(node, 'UPDATE docs SET doc = 2 WHERE id = 2')
  expect(await expectAsOrigin(sql, [int(1)])).toBe(3)
})

test('a value that is chosen at random is chosen once', async () => {
  const sql = `SELECT (SELECT n FROM mixed WHERE page.id ORDER BY random()) FROM page LIMIT 200`
  await run(node, "CREATE TABLE mixed (n); INSERT INTO mixed VALUES ('text'), (x'ab')")
  const { rows } = await query(node, sql)
  expect(new Set(rows.flat())).toEqual(new Set(['text', 'qw']))
})

test('text that is not UTF-8 fails as it does the general way, and the reader lives', async () => {
  const general = await rig.node(origin, { NEARSIDE_PACKED_ROWS: 'off' })
  const sql = "SELECT iif(id = 50, CAST(x'c328' AS TEXT), name) FROM page LIMIT 100"
  const [ours, theirs] = await Promise.all([query(node, sql), query(general, sql)])
  expect([ours.rows, ours.status, ours.code]).toEqual([undefined, theirs.status, theirs.code])
  expect(await metricOf(node, 'child_restarts_total')).toBe(0)
  expect(await metricOf(general, 'packed_reads_total')).toBe(0)
})

test('the limit on a response counts packed rows, also over several statements', async () => {
  const sql = 'SELECT * FROM page'
  await expectAsOrigin(sql)
  const { results } = await pipeline(node, [...Array(8).fill(execute(sql)), CLOSE])
  const answered = results.filter(({ response }) => response?.result)
  expect(JSON.stringify(answered).length).toBeLessThan(MOST_RESPONSE_BYTES * 1.05)
  expect(results.at(-2).error.code).toBe('RESPONSE_TOO_LARGE')
})

test('answers in flight together keep their own rows, on every transport', async () => {
  const sqlFor = (n) => `SELECT * FROM page WHERE id > ${n * 37} LIMIT ${100 + n * 3}`
  const all = Array.from({ length: 40 }, (_, n) => sqlFor(n))
  const theirs = await Promise.all(all.map((sql) => query(origin, sql)))
  const expected = theirs.map(({ results }) => results[0].response.result.rows)
  const socket = await openSocket(node)
  const protobuf = new hrana.WsClient(
    new WebSocket(node.url.replace('http', 'ws'), ['hrana3-protobuf']),
    TOKEN,
  )
  const ways = [
    async (sql) => (await query(node, sql)).results[0].response.result.rows,
    async (sql) => (await socket.send(execute(sql))).response.result.rows,
    async (sql) => (await cursor(node, [sql])).entries.flatMap(({ row }) => (row ? [row] : [])),
  ]
  const before = await metricOf(node, 'packed_reads_total')
  for (const _ of [1, 2, 3]) {
    const answers = await Promise.all(ways.map((way) => Promise.all(all.map(way))))
    expect(answers).toEqual(ways.map(() => expected))
    const decoded = await Promise.all(all.map((sql) => protobuf.openStream().query(sql)))
    expect(decoded.map(({ rows }) => rows.map(({ id, name, score }) => [id, name, score]))).toEqual(
      theirs.map(({ rows }) => rows.map((row) => row.slice(0, 3))),
    )
  }
  expect((await metricOf(node, 'packed_reads_total')) - before).toBeGreaterThan(all.length * 6)
  protobuf.close()
  socket.socket.close()
})
