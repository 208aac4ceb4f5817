import { run } from './hrana.ts'
import { freePort, TOKEN } from './rig.ts'

export const at = (node, name) => ({ url: `${node.url}/db/${name}`, token: TOKEN })

/** A group of databases on the Cloud double, each with its own name in it. */
export async function groupOn(rig, names, env = {}) {
  const admin = `127.0.0.1:${freePort()}`
  const cloud = await rig.origin('cloud', {
    args: ['--enable-namespaces', '--admin-listen-addr', admin],
  })
  cloud.hasNamespaces = true
  const direct = (name) => ({ url: `${cloud.url}/d/${name}`, token: cloud.token })
  for (const name of names) {
    await fetch(`http://${admin}/v1/namespaces/${name}/create`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: '{}',
    })
    await run(direct(name), `CREATE TABLE owner AS SELECT '${name}' AS name, 0 AS n`)
  }
  const relay = await rig.relay(cloud)
  const start = () => rig.node({ url: `${relay.url}/d/{database}`, token: cloud.token }, env)
  return { cloud, relay, direct, start, node: await start() }
}
