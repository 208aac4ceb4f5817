import { describe, expect, test } from 'bun:test'
import { copyFileSync, readdirSync, readFileSync } from 'node:fs'
import { getPriority } from 'node:os'
import { join } from 'node:path'
import { version } from '../package.json'
import { ENDLESS, post, query, run, text } from './support/hrana.ts'
import { BINARY, isRunning, logsOf, Rig, Running, TOKEN, tempFolder, until } from './support/rig.ts'

const rig = new Rig('each')

async function ran(args, env = {}) {
  const process = new Running([BINARY, ...args], { cwd: tempFolder(), env })
  return { code: await process.ended, output: process.output }
}

describe('the command', () => {
  test('prints its version and help', async () => {
    expect(await ran(['--version'])).toEqual({ code: 0, output: `${version}\n` })
    expect(await ran(['--help'])).toEqual({
      code: 0,
      output: expect.stringContaining('TURSO_DATABASE_URL'),
    })
    expect(await ran(['--nope'])).toEqual({ code: 1, output: expect.stringContaining('--nope') })
  })

  test('names every wrong setting in one message', async () => {
    const { code, output } = await ran([], {
      PORT: 'eighty',
      QUIET: 'perhaps',
      TURSO_SYNC_INTERVAL: '-1',
    })
    const named = output
      .split('\n')
      .slice(1, -1)
      .map((line) => line.trim().split(' ')[0])
    expect([code, named.sort()]).toEqual([
      1,
      ['PORT', 'PROXY_AUTH_TOKEN', 'QUIET', 'TURSO_DATABASE_URL', 'TURSO_SYNC_INTERVAL'],
    ])
  })

  test('serves when copied alone into an empty folder, with its settings in .env', async () => {
    const origin = await rig.sqld()
    const node = rig.newNode({}, {}, ['./nearside'])
    copyFileSync(BINARY, join(node.folder, 'nearside'))
    await Bun.write(
      join(node.folder, '.env'),
      `\ufeffexport TURSO_DATABASE_URL = "${origin.url.toUpperCase()}/"\r\nREGION=lis`,
    )
    await (await node.start()).ready()
    const { value, route, headers } = await query(node, 'SELECT 1')
    expect([value, route, headers.get('x-nearside-region')]).toEqual([1, 'local', 'lis'])
    expect(readdirSync(node.folder).sort()).toEqual(['.env', 'data', 'nearside'])
  })
})

describe('a node', () => {
  test('answers the open routes without a token, and nothing else', async () => {
    const node = await rig.node(await rig.sqld(), { FLY_REGION: 'syd' })
    const get = async (path) => (await fetch(node.url + path)).json()
    expect(await get('/health')).toEqual({ status: 'ok' })
    expect(await get('/version')).toEqual({ version, protocol: 'hrana3', region: 'syd' })
    const status = async (authorization) =>
      (await post(node, '/v2/pipeline', { requests: [] }, { authorization })).status
    const refused = [
      '',
      'Bearer ',
      `Bearer ${TOKEN}x`,
      `Bearer ${TOKEN.slice(0, -1)}`,
      `Basic ${TOKEN}`,
    ]
    expect(await Promise.all(refused.map(status))).toEqual(refused.map(() => 401))
    expect(await status(`bearer ${TOKEN}`)).toBe(200)
  })

  test.if(process.platform === 'linux')(
    'keeps its compiled code, under the process id and the name that it was started with',
    async () => {
      const node = await rig.node(await rig.sqld(), {
        BUN_JSC_thresholdForFTLOptimizeAfterWarmUp: '9000',
      })
      const inProc = (name) => readFileSync(`/proc/${node.process.pid}/${name}`, 'utf8')
      expect(inProc('environ').split('\0')).toEqual(
        expect.arrayContaining([
          'BUN_JSC_codeBlockAgingLeaseMultiplier=5760',
          'BUN_JSC_thresholdForFTLOptimizeAfterWarmUp=9000',
        ]),
      )
      expect([inProc('comm'), inProc('cmdline')]).toEqual(['nearside\n', `${BINARY}\0`])
    },
  )

  test('lets any page call it', async () => {
    const node = await rig.node(await rig.sqld())
    const preflight = await fetch(`${node.url}/v2/pipeline`, {
      method: 'OPTIONS',
      headers: {
        origin: 'https://app.example',
        'access-control-request-method': 'POST',
        'access-control-request-headers': 'authorization',
      },
    })
    expect([preflight.status, preflight.headers.get('access-control-allow-headers')]).toEqual([
      204,
      'authorization',
    ])
    for (const authorization of [`Bearer ${TOKEN}`, 'Bearer wrong']) {
      const { headers } = await query(node, 'SELECT 1', { headers: { authorization } })
      expect(headers.get('access-control-allow-origin')).toBe('*')
    }
  })

  test('logs JSON that holds no token, SQL or argument', async () => {
    const origin = await rig.sqld()
    const node = await rig.node(origin, { TURSO_AUTH_TOKEN: 'origin-secret', LOG_LEVEL: 'trace' })
    await run(node, 'CREATE TABLE t (v UNIQUE)')
    for (const sql of [
      'INSERT INTO t VALUES (?)',
      'INSERT INTO t VALUES (?)',
      "SELECT ?, 'literal-secret' FROM missing",
      'SELECT json(?)',
    ]) {
      await query(node, sql, { args: [text('argument-secret')] })
    }
    await query(node, 'SELECT 1', { headers: { authorization: 'Bearer guessed-secret' } })
    await node.stop()
    expect(logsOf(node)).toHaveLength(node.process.output.trim().split('\n').length)
    expect(logsOf(node).filter(({ msg }) => msg === 'request')).toHaveLength(6)
    expect(node.process.output).not.toMatch(new RegExp(`-secret|${TOKEN}`))
  })

  test('drops the request log with QUIET', async () => {
    const node = await rig.node(await rig.sqld(), { QUIET: 'TRUE' })
    await query(node, 'SELECT 1')
    await node.stop()
    expect(logsOf(node).map(({ msg }) => msg)).toEqual([
      expect.stringContaining('NEARSIDE_SYNC_BUDGET'),
      expect.stringContaining('Made an account'),
      'Listening',
      'The replica is in sync',
      'Stopping',
    ])
  })

  test('logs a throw that nothing catches, and goes on', async () => {
    const preload = join(tempFolder(), 'throw.js')
    await Bun.write(preload, "process.on('SIGUSR2', () => setTimeout(() => JSON.parse('{')))")
    const main = join(import.meta.dir, '..', 'src', 'main.ts')
    const command = [process.execPath, '--preload', preload, main]
    const node = await rig.newNode(await rig.sqld(), {}, command).start()
    process.kill(node.process.pid, 'SIGUSR2')
    await node.process.until('the log', () => node.process.output.includes('Unexpected failure'))
    expect((await query(node, 'SELECT 1')).value).toBe(1)
  })

  test('finishes requests in flight on SIGTERM, and leaves no child', async () => {
    const origin = await rig.sqld()
    const relay = await rig.relay(origin)
    const node = await rig.node(relay)
    const children = node.children()
    expect(new Set(children.map(({ role }) => role))).toEqual(new Set(['reader', 'syncer']))
    relay.delayMs = 400
    relay.requests = []
    const write = run(node, 'CREATE TABLE late (a)')
    await until('the write to leave', () => relay.requests.includes('/v3/pipeline'))
    expect(await node.stop('SIGTERM')).toBe(0)
    expect((await write).status).toBe(200)
    expect(children.filter(({ pid }) => isRunning(pid))).toEqual([])
  })

  test('takes its children with it on kill -9, even a reader in an endless query', async () => {
    const node = await rig.node(await rig.sqld())
    query(node, ENDLESS).catch(() => {})
    await until('a reader to be lowered for the slow query', () =>
      node.children().some(({ pid }) => getPriority(pid) > getPriority(node.process.pid)),
    )
    const children = node.children()
    await node.stop('SIGKILL')
    await until('the children to end', () => !children.some(({ pid }) => isRunning(pid)))
  })

  test.each([
    ['port', (first) => ({ PORT: String(first.port) }), 'already in use'],
    [
      'data folder',
      (first) => ({ DB_FILEPATH: join(first.folder, 'data', 'other.db') }),
      'Another Nearside node',
    ],
  ])("exits with the reason on another node's %s", async (_, settings, reason) => {
    const origin = await rig.sqld()
    const first = await rig.node(origin)
    const second = rig.newNode(origin, settings(first)).launch()
    expect([await second.ended, second.output]).toEqual([1, expect.stringContaining(reason)])
    expect((await query(first, 'SELECT 1')).route).toBe('local')
  })
})
