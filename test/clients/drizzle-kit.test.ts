import { expect, test } from 'bun:test'
import { readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { query, run } from '../support/hrana.ts'
import { project } from '../support/project.ts'
import { freePort, Rig, Running, TOKEN, until } from '../support/rig.ts'

const rig = new Rig('each')
const KIT = join(import.meta.dir, 'node_modules/drizzle-kit/bin.cjs')
const schema = (more = '') => `import { integer, sqliteTable, text } from 'drizzle-orm/sqlite-core'
export const notes = sqliteTable('notes', { id: integer().primaryKey(), body: text(), ${more} })`

/** A project with the settings that the docs give. */
async function drizzleProject() {
  const origin = await rig.origin('cloud')
  const node = await rig.node(origin)
  const docs = readFileSync(join(import.meta.dir, '../../docs/console.md'), 'utf8')
  const app = project(node, {
    'drizzle.config.ts': /```ts\n([^`]+)```/.exec(docs)[1],
    'schema.ts': schema(),
  })
  symlinkSync(join(import.meta.dir, 'node_modules'), join(app.cwd, 'node_modules'))
  const start = (line) => {
    const running = new Running(['node', KIT, ...line.split(' ')], {
      cwd: app.cwd,
      env: { DATABASE_URL: node.url, DATABASE_TOKEN: TOKEN },
    })
    rig.defer(() => running.stop('SIGKILL'))
    return running
  }
  const kit = async (line) => {
    const running = start(line)
    if ((await running.ended) !== 0) throw new Error(running.output)
  }
  return { origin, node, app, start, kit }
}

test("drizzle-kit pushes through a node, and Drizzle Studio's server edits a row", async () => {
  const { origin, node, start, kit } = await drizzleProject()
  await kit('push')
  await run(node, "INSERT INTO notes VALUES (1, 'before')")
  const port = freePort()
  start(`studio --host 127.0.0.1 --port ${port}`)
  const studio = async (body) => {
    const init = {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(body),
    }
    return (await fetch(`http://127.0.0.1:${port}`, init)).json()
  }
  await until('the studio', () => studio({ type: 'init' }), 45_000)
  const proxy = (sql, method) =>
    studio({ type: 'proxy', data: { sql, params: [], mode: 'array', method } })
  await proxy("UPDATE notes SET body = 'after'", 'run')
  expect([
    await proxy('SELECT body FROM notes', 'all'),
    (await query(origin, 'SELECT body FROM notes')).value,
  ]).toEqual([[['after']], 'after'])
}, 120_000)

test("drizzle-kit and nearside migrate take turns on Drizzle's own folder, and nothing runs twice", async () => {
  const { origin, app, kit } = await drizzleProject()
  await kit('generate')
  await kit('migrate')
  app.write('schema.ts', schema('pinned: integer()'))
  await kit('generate')
  expect(await app.run('migrate up')).toMatchObject({
    code: 0,
    out: expect.stringMatching(/^Applied 0001_\w+\.sql\n$/),
  })
  await kit('migrate')
  expect(
    (
      await query(
        origin,
        'SELECT count(*), (SELECT count(pinned) FROM notes) FROM __drizzle_migrations',
      )
    ).rows,
  ).toEqual([[2, 0]])
}, 120_000)
