import { query, run, series } from './hrana.ts'
import { logsOf } from './rig.ts'

export const SUM = 'SELECT count(*), sum(n), sum(length(body)) FROM t'
export const FAST = { TURSO_SYNC_INTERVAL: '0.05' }

export async function start(rig, kind, env = {}) {
  const origin = await rig.origin(kind)
  await run(origin, `CREATE TABLE t AS ${series(200, "x AS n, printf('marker%0500d', x) AS body")}`)
  const relay = await rig.relay(origin)
  return { origin, relay, node: await rig.node(relay, env) }
}

export async function caughtUp(node, origin, limitMs?) {
  const { rows } = await query(origin, SUM)
  const equal = async () => {
    const reply = await query(node, SUM)
    return reply.route === 'local' && Bun.deepEquals(reply.rows, rows)
  }
  await node.process.until('the node to equal the origin', equal, limitMs)
}

export const rebuilds = (node) =>
  logsOf(node)
    .filter(({ msg }) => msg === 'Rebuilding the replica')
    .map(({ reason }) => reason)
