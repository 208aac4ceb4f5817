import { messageType } from '../../src/hrana/protobuf/schema.ts'

/** Requests just under 8 MB that cost the most for their size, each in another way. */

const BYTES = 7_900_000
const MOST_STEPS = 100_000

export interface LargeRequest {
  /** Without one, it is a WebSocket's message. */
  path?: string
  body(): string | Uint8Array
}

/** As many items as fill the size, separated by commas. */
function filled(item: (n: number) => string, most = Number.POSITIVE_INFINITY): string {
  const items: string[] = []
  for (let size = 0; size < BYTES && items.length < most; ) {
    const next = item(items.length)
    items.push(next)
    size += next.length + 1
  }
  return items.join()
}

const execute = (stmt: string): string => `{"type":"execute","stmt":${stmt}}`
const pipeline = (requests: () => string): LargeRequest => ({
  path: '/v3/pipeline',
  body: () => `{"requests":[${requests()},{"type":"close"}]}`,
})
const batchOf = (sql: (n: number) => string): string =>
  `{"steps":[${filled((n) => `{"stmt":{"sql":"${sql(n)}"}}`, MOST_STEPS)}]}`
const withArgs = (sql: string, arg: string): string =>
  execute(`{"sql":"${sql}","args":[${filled(() => arg)}]}`)
const INSERT = 'INSERT INTO events (body) VALUES'

export const LARGE_REQUESTS: Record<string, LargeRequest> = {
  'null arguments': pipeline(() => withArgs('SELECT ?', '{"type":"null"}')),
  'float arguments of a write': pipeline(() =>
    withArgs(`${INSERT} (?)`, '{"type":"float","value":1}'),
  ),
  'one blob': pipeline(() =>
    execute(`{"sql":"SELECT length(?)","args":[{"type":"blob","base64":"${'A'.repeat(BYTES)}"}]}`),
  ),
  'different reads': pipeline(
    () => `{"type":"batch","batch":${batchOf((n) => `SELECT name FROM users WHERE id = ${n}`)}}`,
  ),
  'different writes': pipeline(
    () => `{"type":"batch","batch":${batchOf((n) => `DELETE FROM events WHERE id = -${n}`)}}`,
  ),
  'one statement of many tokens': pipeline(() =>
    execute(`{"sql":"${INSERT} ${filled(() => '(1)', 1_000_000)} x"}`),
  ),
  'a script': pipeline(
    () => `{"type":"sequence","sql":"x;${'DELETE FROM events;'.repeat(200_000)}"}`,
  ),
  conditions: pipeline(() => {
    const conds = filled(() => '{"type":"ok","step":0}')
    const step = `{"condition":{"type":"and","conds":[${conds}]},"stmt":{"sql":"SELECT 2"}}`
    return `{"type":"batch","batch":{"steps":[{"stmt":{"sql":"SELECT 1"}},${step}]}}`
  }),
  'requests that do nothing': pipeline(() => filled(() => '{"type":"get_autocommit"}')),
  'unknown fields': pipeline(() => execute(`{"sql":"SELECT 1",${filled((n) => `"k${n}":0`)}}`)),
  'a cursor of writes': {
    path: '/v3/cursor',
    body: () => `{"batch":${batchOf((n) => `DELETE FROM events WHERE id = -${n}`)}}`,
  },
  'legacy parameters': {
    path: '/',
    body: () => `{"statements":[{"q":"SELECT ?","params":[${filled(() => '123456')}]}]}`,
  },
  'legacy statements': {
    path: '/',
    body: () => `{"statements":[${filled((n) => `"SELECT ${n}"`, MOST_STEPS)}]}`,
  },
  'protobuf arguments': {
    path: '/v3-protobuf/cursor',
    body: () => {
      const stmt = { sql: Buffer.from('SELECT ?'), args: Array(1_000_000).fill({ null: {} }) }
      return messageType('Cursor')
        .encode({ batch: { steps: [{ stmt }] } })
        .finish()
    },
  },
  'a message on a socket': {
    body: () =>
      `{"type":"request","request_id":2,"request":{"type":"batch","stream_id":1,"batch":${batchOf((n) => `DELETE FROM events WHERE id = -${n}`)}}}`,
  },
}
