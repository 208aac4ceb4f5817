import { messageJson } from '../../src/hrana/encode.ts'
import { tokenOf } from './rig.ts'

/** Hrana by hand, for tests that look at exactly what is sent and answered. */

export const int = (value) => ({ type: 'integer', value: String(value) })
export const float = (value) => ({ type: 'float', value })
export const text = (value) => ({ type: 'text', value })
export const blob = (base64) => ({ type: 'blob', base64 })
export const NULL = { type: 'null' }
export const CLOSE = { type: 'close' }
export const AUTOCOMMIT = { type: 'get_autocommit' }
export const ENDLESS =
  'WITH RECURSIVE c(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM c) SELECT max(x) FROM c'

export const execute = (sql, args?, more?) => ({ type: 'execute', stmt: { sql, args, ...more } })
export const sequence = (sql) => ({ type: 'sequence', sql })
export const describeSql = (sql) => ({ type: 'describe', sql })
export const stepsOf = (steps) =>
  steps.map((step) => (typeof step === 'string' ? { stmt: { sql: step } } : step))
export const batch = (...steps) => ({ type: 'batch', batch: { steps: stepsOf(steps) } })
export const when = (condition, sql) => ({ condition, stmt: { sql } })

/** A query that gives the numbers from 1 to `count` as `x`, and then these columns. */
export const series = (count, columns = 'x') =>
  `WITH RECURSIVE c(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM c LIMIT ${count}) SELECT ${columns} FROM c`

export function post(server, path, body, headers = {}, init = {}) {
  const token = tokenOf(server)
  return fetch(server.url + path, {
    method: 'POST',
    headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
    body: typeof body === 'string' || body instanceof Uint8Array ? body : messageJson(body),
    ...init,
  })
}

export async function pipeline(server, requests, { baton = null, headers = {}, version = 3 } = {}) {
  const response = await post(server, `/v${version}/pipeline`, { baton, requests }, headers)
  const raw = await response.text()
  const body = raw.startsWith('{') ? JSON.parse(raw) : { message: raw }
  return {
    ...body,
    status: response.status,
    headers: response.headers,
    route: response.headers.get('x-nearside-route'),
    bookmark: response.headers.get('x-nearside-bookmark'),
  }
}

/** The plain values of an execute result's rows. */
export function rowsOf(result) {
  if (result?.type !== 'ok') throw new Error(`Not a result: ${JSON.stringify(result)}`)
  const plain = (cell) =>
    cell.type === 'integer' ? Number(cell.value) : (cell.value ?? cell.base64 ?? null)
  return result.response.result.rows.map((row) => row.map(plain))
}

/** One statement on a stream of its own. */
export async function query(server, sql, { args = undefined, headers = {} } = {}) {
  const reply = await pipeline(server, [execute(sql, args), CLOSE], { headers })
  const [result] = reply.results ?? []
  const rows = result?.type === 'ok' ? rowsOf(result) : undefined
  return { ...reply, rows, value: rows?.[0]?.[0], code: reply.code ?? result?.error?.code }
}

/** Runs statements that must succeed. */
export async function run(server, sql) {
  const reply = await pipeline(server, [sequence(sql), CLOSE])
  if (reply.results?.[0].type !== 'ok') throw new Error(`${sql}: ${JSON.stringify(reply)}`)
  return reply
}

/** A stream that keeps its baton. */
export function streamOf(server, headers = {}) {
  const stream = {
    baton: null,
    server,
    async send(...requests) {
      const reply = await pipeline(stream.server, requests, { baton: stream.baton, headers })
      if (reply.status === 200) stream.baton = reply.baton
      return reply
    },
    async rows(sql) {
      const reply = await stream.send(execute(sql))
      return rowsOf(reply.results?.[0] ?? reply)
    },
  }
  return stream
}

/** The lines of a cursor over HTTP, parsed. */
export async function cursor(server, steps, { baton = null, headers = {} } = {}) {
  const response = await post(
    server,
    '/v3/cursor',
    { baton, batch: { steps: stepsOf(steps) } },
    headers,
  )
  const [head, ...entries] = (await response.text())
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
  return {
    ...head,
    entries,
    status: response.status,
    route: response.headers.get('x-nearside-route'),
  }
}

const MEASUREMENTS = ['rows_read', 'rows_written', 'query_duration_ms', 'replication_index']

/** Without the figures that differ from one run to the next. */
export function comparable(value) {
  if (Array.isArray(value)) return value.map(comparable)
  if (value === null || typeof value !== 'object') return value
  const kept = Object.entries(value).filter(([key]) => !MEASUREMENTS.includes(key))
  return Object.fromEntries(kept.map(([key, each]) => [key, comparable(each)]))
}
