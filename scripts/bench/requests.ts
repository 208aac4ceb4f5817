import { Relay } from '../rig/relay.ts'
import type { Endpoint } from './dataset.ts'

export const LINK_MS = 50
const TABLE = 'CREATE TABLE IF NOT EXISTS events (id INTEGER PRIMARY KEY, body TEXT)'
export const INSERT = "INSERT INTO events (body) VALUES ('an event') RETURNING id"

/** The first value of a statement that must succeed. */
export async function execute({ url, token }: Endpoint, sql: string, retries = 5): Promise<number> {
  const body = JSON.stringify({ requests: [{ type: 'execute', stmt: { sql } }, { type: 'close' }] })
  const response = await fetch(`${url}/v3/pipeline`, {
    method: 'POST',
    headers: { authorization: `Bearer ${token}` },
    body,
  })
  const text = await response.text()
  const [first] = JSON.parse(text).results ?? []
  // Among many writers sqld now and then turns one away, with or without a node in front.
  if (first?.error?.code === 'SQLITE_BUSY' && retries > 0)
    return execute({ url, token }, sql, retries - 1)
  const result = first?.response?.result
  if (!result) throw new Error(`${sql}: ${text}`)
  return Number(result.rows[0]?.[0]?.value)
}

export async function timed(work: () => Promise<unknown>): Promise<number> {
  const began = performance.now()
  await work()
  return performance.now() - began
}

/** The origin as it is from afar, with the table that the benchmark writes to. */
export async function far(
  origin: Endpoint & { port: number },
  linkMs = LINK_MS,
): Promise<Relay & Endpoint> {
  await execute(origin, TABLE)
  return Object.assign(await new Relay(origin.port, linkMs).open(), { token: origin.token })
}
