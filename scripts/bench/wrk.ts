import { join } from 'node:path'
import { Running } from '../rig/processes.ts'
import { checkAnswer, type Endpoint, randomKey, rowsIn, type Work } from './dataset.ts'

export interface Load {
  work: Work
  seconds: number
  connections?: number
  cursor?: boolean
  /** Puts the key in the SQL text, so that every key is another statement. */
  literal?: boolean
  /** The first and last number for NUMBER in the URL. */
  numbers?: [number, number]
  /** The server answers a constant, so there is nothing to check. */
  constant?: boolean
}

export interface Measured {
  rate: number
  p50Ms: number
  requests: number
}

const CHECK_EVERY_MS = 50
const KNOWN_ANSWERS = 8
export const ROUND_SECONDS = 2

export function bodyOf({ sql }: Work, key: string, cursor = false): string {
  const stmt = { sql, args: [{ type: 'integer', value: key }] }
  const requests = [{ type: 'execute', stmt }, { type: 'close' }]
  return JSON.stringify(cursor ? { baton: null, batch: { steps: [{ stmt }] } } : { requests })
}

function literalBody({ sql }: Work): string {
  return JSON.stringify({
    requests: [{ type: 'execute', stmt: { sql: sql.replace('?', 'KEY') } }, { type: 'close' }],
  })
}

function ask(target: Endpoint, work: Work, key: number, cursor = false): Promise<Response> {
  return fetch(`${target.url}/v3/${cursor ? 'cursor' : 'pipeline'}`, {
    method: 'POST',
    headers: { authorization: `Bearer ${target.token}` },
    body: bodyOf(work, String(key), cursor),
  })
}

export async function withKnownAnswers(origin: Endpoint, work: Work): Promise<Work> {
  const known = new Map<number, unknown[][]>()
  while (known.size < KNOWN_ANSWERS) {
    const key = randomKey(work)
    const rows = rowsIn(await (await ask(origin, work, key)).text())
    if (rows.length !== work.rows)
      throw new Error(`The origin gives ${rows.length} rows for ${work.sql}`)
    known.set(key, rows)
  }
  return { ...work, known }
}

/** One read, checked. Gives the size of its answer. */
export async function checkedRead(target: Endpoint, work: Work, cursor = false): Promise<number> {
  const key =
    [...(work.known?.keys() ?? [])][Math.floor(Math.random() * KNOWN_ANSWERS)] ?? randomKey(work)
  const response = await ask(target, work, key, cursor)
  const text = await response.text()
  checkAnswer(text, work, key)
  const route = response.headers.get('x-nearside-route')
  if (route !== null && route !== 'local') throw new Error('A read went to the origin')
  return text.length
}

/** Runs wrk, and meanwhile checks the answers to reads of its own. */
export async function measure(target: Endpoint, load: Load): Promise<Measured> {
  const { work, seconds, connections = 32, cursor = false, numbers = [0, 0] } = load
  const sample = { ...target, url: target.url.replace('NUMBER', String(numbers[0])) }
  const wrk = new Running([
    ...['wrk', '-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '10s'],
    ...[
      '-s',
      join(import.meta.dir, 'load.lua'),
      `${target.url}/v3/${cursor ? 'cursor' : 'pipeline'}`,
    ],
    ...[
      '--',
      target.token ?? '',
      load.literal ? literalBody(work) : bodyOf(work, 'KEY', cursor),
      String(work.keys),
      String(work.stride),
      ...numbers.map(String),
    ],
  ])
  let smallest = Number.POSITIVE_INFINITY
  while (wrk.isAlive && !load.constant) {
    smallest = Math.min(smallest, await checkedRead(sample, work, cursor))
    // Checking a long answer takes a core from the servers.
    await Bun.sleep(Math.max(CHECK_EVERY_MS, work.rows / 20))
  }
  await wrk.ended
  const result = JSON.parse(/^RESULT (.*)$/m.exec(wrk.output)?.[1] ?? 'null')
  // An error inside a 200 would be shorter than any row.
  if (
    !result ||
    result.errors > 0 ||
    (!load.constant && result.bytes / result.requests < smallest * (work.known ? 0.9 : 1))
  ) {
    throw new Error(`Requests failed under load:\n${wrk.output}`)
  }
  return {
    rate: result.requests / (result.us / 1e6),
    p50Ms: result.p50 / 1000,
    requests: result.requests,
  }
}

/** One round, as a contender for `interleaved`. */
export function rateOf(
  target: Endpoint,
  work: Work,
  more: Partial<Load> = {},
): () => Promise<number> {
  return async () => (await measure(target, { work, seconds: ROUND_SECONDS, ...more })).rate
}
