import { join } from 'node:path'
import { createClient } from '@libsql/client/http'
import { loadEnvironment } from '../src/config/environment.ts'
import { messageOf } from '../src/errors.ts'
import { ROOT } from './compile.ts'
import { freePort, until } from './rig/processes.ts'
import { Sqld } from './rig/sqld.ts'

/** `npm start`: serves from source, in front of a local sqld if no origin is set. */

const SAMPLE = `
  CREATE TABLE IF NOT EXISTS cities (id INTEGER PRIMARY KEY, name TEXT NOT NULL, country TEXT NOT NULL);
  INSERT OR IGNORE INTO cities VALUES
    (1, 'Lisbon', 'Portugal'), (2, 'Nairobi', 'Kenya'), (3, 'Osaka', 'Japan'), (4, 'Quito', 'Ecuador');`
const DEMO = join(ROOT, '.demo')
/** With `--watch`, the node restarts whenever its source changes. */
const watch = process.argv.filter((each) => each === '--watch')
const args = process.argv.slice(2).filter((each) => each !== '--watch')

function startNode(overrides: Record<string, string>): Bun.Subprocess {
  const node = Bun.spawn([process.execPath, ...watch, join(ROOT, 'src', 'main.ts'), ...args], {
    env: { ...process.env, BUN_FEATURE_FLAG_NO_ORPHANS: '1', ...overrides },
    stdio: ['inherit', 'inherit', 'inherit'],
  })
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.on(signal, () => node.kill('SIGTERM'))
  return node
}

async function runDemo(given: Record<string, string | undefined>): Promise<number> {
  const port = given.PORT === '0' ? String(freePort()) : (given.PORT ?? '3000')
  const token = given.PROXY_AUTH_TOKEN ?? crypto.randomUUID()
  // Each port has its own data, so that two demos can run at once.
  const folder = join(DEMO, port.replace(/\W/g, '_'))
  await Bun.write(join(folder, '.keep'), '')
  const sqld = await new Sqld({ folder: join(folder, 'origin') }).start()
  await createClient({ url: sqld.url }).executeMultiple(SAMPLE)
  const node = startNode({
    TURSO_DATABASE_URL: sqld.url,
    PROXY_AUTH_TOKEN: token,
    PORT: port,
    NEARSIDE_HOST: given.NEARSIDE_HOST ?? '127.0.0.1',
    DB_FILEPATH: given.DB_FILEPATH ?? join(folder, 'replica', 'local.db'),
  })
  const url = `http://127.0.0.1:${port}`
  const query = { requests: [{ type: 'execute', stmt: { sql: 'SELECT * FROM cities' } }] }
  const isOurs = async (): Promise<boolean> => {
    const headers = { authorization: `Bearer ${token}` }
    const reply = await fetch(`${url}/v2/pipeline`, {
      method: 'POST',
      headers,
      body: JSON.stringify(query),
    })
    return reply.ok && reply.headers.get('x-nearside-route') === 'local'
  }
  await until('the node', async () => node.exitCode !== null || (await isOurs())).catch(() => {})
  if (node.exitCode === null) {
    console.log(`
TURSO_DATABASE_URL is not set, so this node stands in front of a local sqld with sample data.

  URL     ${url}
  Token   ${token}
  Origin  ${sqld.url}

  curl -i ${url}/v2/pipeline -H ${Bun.$.escape(`Authorization: Bearer ${token}`)} -d '${JSON.stringify(query)}'

Ctrl-C ends both.
`)
  }
  const code = await node.exited
  await sqld.stop()
  return code
}

try {
  const given = loadEnvironment()
  const serves = args.length > 0 || given.TURSO_DATABASE_URL
  process.exit(await (serves ? startNode({}).exited : runDemo(given)))
} catch (error) {
  console.error(messageOf(error))
  process.exit(1)
}
