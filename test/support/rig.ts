import { afterAll, afterEach } from 'bun:test'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { createClient } from '@libsql/client/web'
import { compile } from '../../scripts/compile.ts'
import { Cloud, cloudSqld } from '../../scripts/rig/cloud.ts'
import { Node, TOKEN } from '../../scripts/rig/node.ts'
import { tempFolder } from '../../scripts/rig/processes.ts'
import { RedisServer } from '../../scripts/rig/redis.ts'
import { Relay } from '../../scripts/rig/relay.ts'
import { Sqld } from '../../scripts/rig/sqld.ts'

export { freePort, Running, tempFolder, until } from '../../scripts/rig/processes.ts'
export { TOKEN }

/** `npm test` compiles it once. A bare `bun test` compiles it here. */
export const BINARY = process.env.NEARSIDE_TEST_BINARY ?? join(tempFolder(), 'nearside')
if (!process.env.NEARSIDE_TEST_BINARY) await compile(BINARY)

export const ORIGINS = ['sqld', 'cloud']

/** Starts real parts, and stops them after each test, or after all the tests in its scope. */
export class Rig {
  #stops = []

  constructor(scope: 'each' | 'all') {
    ;(scope === 'each' ? afterEach : afterAll)(() => this.stop())
  }

  defer(stop) {
    this.#stops.push(stop)
  }

  async stop() {
    await Promise.all(this.#stops.splice(0).map((stop) => stop()))
  }

  sqld(options?) {
    const sqld = new Sqld(options)
    this.defer(() => sqld.stop('SIGKILL'))
    return sqld.start()
  }

  /** A real sqld, or the double of Turso Cloud in front of one. */
  async origin(kind, options?) {
    if (kind === 'sqld') return this.sqld(options)
    const sqld = cloudSqld(options)
    this.defer(() => sqld.stop('SIGKILL'))
    const cloud = new Cloud(await sqld.start()).start()
    this.defer(() => cloud.stop())
    return cloud
  }

  redis(args?) {
    const redis = new RedisServer(args)
    this.defer(() => redis.stop())
    return redis.start()
  }

  relay(target, delayMs = 0) {
    const relay = Object.assign(new Relay(target.port, delayMs), { token: target.token })
    this.defer(() => relay.cut())
    return relay.open()
  }

  /** A node that has not been started. Its interval is ten minutes unless the test sets another. */
  newNode(origin, env = {}, command = [BINARY]) {
    const node = new Node(command, {
      TURSO_DATABASE_URL: origin.url,
      TURSO_AUTH_TOKEN: origin.token,
      TURSO_SYNC_INTERVAL: '600',
      ...env,
    })
    this.defer(() => node.stop('SIGKILL'))
    return node
  }

  /** A node whose reads are local. */
  async node(origin, env = {}) {
    return (await this.newNode(origin, env).start()).ready()
  }
}

export function tokenOf(server) {
  return server instanceof Node ? (server.env.PROXY_AUTH_TOKEN ?? TOKEN) : server.token
}

/** A stock client of a node or an origin. */
export function clientOf(server, options = {}) {
  return createClient({ url: server.url, authToken: tokenOf(server), ...options })
}

export function logsOf(node) {
  return node.process.output
    .split('\n')
    .filter((line) => line.startsWith('{') && line.endsWith('}'))
    .map((line) => JSON.parse(line))
}

/** Runs a command of the binary to its end. */
export async function nearside(args, { cwd = tempFolder(), env = {}, input = '' } = {}) {
  const child = Bun.spawn([BINARY, ...args], {
    cwd,
    env,
    stdin: Buffer.from(input),
    stderr: 'pipe',
  })
  const [code, out, err] = await Promise.all([
    child.exited,
    child.stdout.text(),
    child.stderr.text(),
  ])
  return { code, out, err }
}

export function auditOf(node) {
  const lines = readFileSync(join(node.folder, 'data', 'audit.jsonl'), 'utf8')
    .trim()
    .split('\n')
  return lines.map((line) => JSON.parse(line))
}

export function isRunning(pid) {
  const state = Bun.spawnSync(['ps', '-o', 'stat=', '-p', String(pid)])
    .stdout.toString()
    .trim()
  return state !== '' && !state.startsWith('Z')
}

/** The sum of a metric's series. `name` is without its prefix, and may end in some labels. */
export async function metricOf(node, name) {
  const headers = { authorization: `Bearer ${node.env.PROXY_AUTH_TOKEN}` }
  const lines = (await (await fetch(`${node.url}/metrics`, { headers })).text()).split('\n')
  const series = lines.filter((line) => line.startsWith(`nearside_${name}`))
  return series.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0)
}
