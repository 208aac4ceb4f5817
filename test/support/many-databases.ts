import { query } from './hrana.ts'
import { until } from './rig.ts'
import { tampered } from './tamper.ts'

/** A node with many databases, which are all the one of `origin` under the paths `/<name>`. */
export async function manyOn(rig, origin, edit, env = {}) {
  const front = tampered(rig, origin, (path, pass) => {
    const [, name, route] = /^\/(\w+)(.*)/.exec(path)
    return edit(route, name) ?? pass(route)
  })
  const url = `${front.url}/{database}`
  return rig.node({ url, token: origin.token }, { QUIET: '1', ...env })
}

/** Opens the databases, and waits until each counts so many rows locally. */
export async function allShow(databases, value) {
  await Promise.all(databases.map((database) => query(database, 'SELECT 1')))
  for (const database of databases)
    await until(
      'a local read',
      async () => {
        const reply = await query(database, 'SELECT count(*) FROM t')
        return reply.route === 'local' && reply.value === value
      },
      100_000,
    )
}
