import { beforeAll, describe, expect, test } from 'bun:test'
import { join } from 'node:path'
import { PROBES } from '../src/sql/probes.ts'
import { CLOSE, comparable, execute, pipeline, query, run, text } from './support/hrana.ts'
import { logsOf, Rig, until } from './support/rig.ts'

/** A node finds out which functions its origin means something else by. */

const TOKYO = { TZ: 'JST-9' }
const DEBUG = { LOG_LEVEL: 'debug' }
const NOON = "'2030-03-04 12:00:00'"
const LOCAL_NOON = `SELECT datetime(${NOON}, 'localtime')`
const comparisons = (node) => logsOf(node).filter(({ msg }) => msg.startsWith('Compared')).length

describe('an origin', () => {
  const rig = new Rig('all')
  const pairs = {}
  const SCHEMA = `CREATE TABLE t (name, zone, code AS (soundex(name)), shout AS (upper(name)) STORED);
    INSERT INTO t VALUES ('Ashcraft', 'localtime');
    CREATE VIEW roots AS SELECT sqrt(name) FROM t; CREATE VIEW nested AS SELECT * FROM roots;
    CREATE VIEW here AS SELECT time(${NOON}, zone) FROM t`
  beforeAll(async () => {
    const origins = {
      plain: rig.sqld(),
      tokyo: rig.sqld({ env: TOKYO }),
      london: rig.sqld({ env: { TZ: 'GMT0BST,M3.5.0/1,M10.5.0' } }),
      cloud: rig.origin('cloud'),
    }
    for (const [name, starting] of Object.entries(origins)) {
      const origin = await starting
      await run(origin, SCHEMA)
      pairs[name] = { origin, node: await rig.node(origin, DEBUG) }
    }
  })

  async function answer(name, sql, args?) {
    const { origin, node } = pairs[name]
    const [ours, theirs] = await Promise.all(
      [node, origin].map((each) => query(each, sql, { args })),
    )
    expect(comparable(ours.results)).toEqual(comparable(theirs.results))
    return [ours.rows.flat(), ours.route]
  }

  test.each([
    [`SELECT datetime(${NOON}, 'utc')`, '2030-03-04 03:00:00'],
    [`SELECT time(${NOON}, '+1 hour', 'LocalTime')`, '22:00:00'],
    [`SELECT strftime('%H', ${NOON}, 'local' || 'time')`, '21'],
    [`SELECT time(${NOON}, zone) FROM t`, '21:00:00'],
    [`SELECT time(${NOON}, ?)`, '21:00:00'],
    ['SELECT * FROM here', '21:00:00'],
  ])('in Tokyo answers %s, and one in UTC leaves it to the node', async (sql, expected) => {
    const args = sql.includes('?') ? [text('localtime')] : []
    expect(await answer('tokyo', sql, args)).toEqual([[expected], 'origin'])
    expect((await answer('plain', sql, args))[1]).toBe('local')
  })

  test('in Tokyo leaves dates without a time zone to the node', async () => {
    const sql = `SELECT date(${NOON}, '+1 day', 'start of month'), strftime('%Y', 'now') > '2000'`
    expect(await answer('tokyo', sql)).toEqual([['2030-03-01', 1], 'local'])
  })

  test('in London is not taken for one in UTC', async () => {
    const sql = "SELECT time('2030-07-04 12:00:00', 'localtime')"
    expect(await answer('london', sql)).toEqual([['13:00:00'], 'origin'])
  })

  test.each([
    ["concat_ws(',', 'a', '', 'b')", ['a,,b'], ['a,b']],
    ["soundex('Ashcraft')", ['A261'], ['A226']],
    ["sqrt('abc')", [null], [0]],
    ['radians(48.8566)', [0.8527085313298616], [0.8527085313298617]],
    ['value FROM generate_series(5, 1, -1)', [], [5, 4, 3, 2, 1]],
    ["cos('abc'), exp('abc'), power('abc', 2)", [null, null, null], [1, 1, 0]],
    ['typeof(floor(1.5)), log(1000) < 4', ['real', 1], ['integer', 0]],
    ["hex(ltrim(' a' || char(0)))", ['61'], ['6100']],
    ['* FROM nested', [null], [0]],
    ['code FROM t', ['A261'], ['A226']],
    [
      '* FROM t',
      ['Ashcraft', 'localtime', 'A261', 'ASHCRAFT'],
      ['Ashcraft', 'localtime', 'A226', 'ASHCRAFT'],
    ],
  ])('that has replaced it answers SELECT %s', async (what, replaced, own) => {
    expect(await answer('cloud', `SELECT ${what}`)).toEqual([replaced, 'origin'])
    expect(await answer('plain', `SELECT ${what}`)).toEqual([own, 'local'])
  })

  test.each(["name REGEXP '^A' FROM t", 'name, shout, count(*) FROM t', 'square(3), abs(-1)'])(
    'that has replaced others leaves SELECT %s to the node',
    async (what) => expect((await answer('cloud', `SELECT ${what}`))[1]).toBe('local'),
  )

  test('with this very engine agrees on every probe, none of which reads a table', async () => {
    const { origin, node } = pairs.plain
    expect(logsOf(node).find(({ msg }) => msg.startsWith('Compared')).differing).toEqual([])
    const tableless = PROBES.filter(({ feature }) => feature !== 'generate_series')
    const { results } = await pipeline(origin, [...tableless.map(({ sql }) => execute(sql)), CLOSE])
    const reads = results.map(({ response }) => response?.result?.rows_read ?? 0)
    expect([Math.max(...reads), reads.length > 100]).toEqual([0, true])
  })
})

describe('what a node has learnt', () => {
  const rig = new Rig('each')
  const FAST = { ...DEBUG, TURSO_SYNC_INTERVAL: '0.1' }

  test('outlasts a restart during an outage, and is asked again after a day', async () => {
    const relay = await rig.relay(await rig.origin('cloud'))
    const node = await rig.node(relay)
    await node.stop()
    await (await node.start()).ready()
    expect(comparisons(node)).toBe(0)
    await node.stop('SIGKILL')
    relay.cut()
    await node.start()
    expect(await query(node, 'SELECT square(3)')).toMatchObject({ value: 9, route: 'local' })
    expect((await query(node, 'SELECT sqrt(9)')).code).toBe('ORIGIN_UNAVAILABLE')
    await node.stop()

    const file = Bun.file(join(node.folder, 'data', 'nearside-origins.json'))
    const stored = await file.json()
    for (const profile of Object.values(stored.origins)) profile.askedAt -= 25 * 3600_000
    await file.write(JSON.stringify(stored))
    await relay.open()
    await node.start()
    await until('a new comparison', () => comparisons(node) === 1)
  })

  test('is asked again when sqld has restarted', async () => {
    const origin = await rig.sqld()
    const node = await rig.node(origin, FAST)
    expect(await query(node, LOCAL_NOON)).toMatchObject({ route: 'local' })
    for (const _ of [1, 2, 3]) await query(node, LOCAL_NOON)
    await origin.stop()
    Object.assign(origin.env, TOKYO)
    await origin.start()
    await until('the new zone', async () => (await query(node, LOCAL_NOON)).value.includes('21:00'))
    await until('a new comparison', () => comparisons(node) === 2)
    expect(await query(node, 'SELECT floor(1.5)')).toMatchObject({ value: 1, route: 'local' })
  })

  test('is nothing while the origin blocks queries, so doubtful functions go there', async () => {
    const cloud = await rig.origin('cloud')
    cloud.faultAfterRunning = (body) =>
      body.includes('function_list') ? new Response(null, { status: 500 }) : undefined
    const node = await rig.node(cloud, FAST)
    const routes = () =>
      Promise.all(
        ['square(3)', "upper('a')"].map(async (f) => (await query(node, `SELECT ${f}`)).route),
      )
    expect(await routes()).toEqual(['origin', 'local'])
    cloud.faultAfterRunning = () => undefined
    await until('the comparison', async () => (await routes())[0] === 'local')
  })

  test('serves all the databases of a template', async () => {
    const cloud = await rig.origin('cloud')
    let probes = 0
    cloud.faultAfterRunning = (body) => {
      probes += Number(body.includes('function_list'))
    }
    const node = await rig.newNode({ ...cloud, url: `${cloud.url}/d/{database}` }).start()
    const reads = Array.from({ length: 12 }, (_, n) => {
      const headers = { 'x-namespace': `tenant-${n}` }
      return until('a local read', async () => {
        return (await query(node, 'SELECT square(2)', { headers })).route === 'local'
      })
    })
    await Promise.all(reads)
    expect(probes).toBe(1)
  })
})
