import { createClient } from '@libsql/client/web'
import { type Endpoint, POINT, RANGE } from '../bench/dataset.ts'
import { checkedRead } from '../bench/wrk.ts'

export const ROWS = 20_000
/** How many rows the writes cycle through, so that the database itself does not grow. */
const NOTES = 500

/** One kind of request, and how often it is sent. */
export interface TrafficPattern {
  name: string
  everyMs: number
  send(n: number): Promise<unknown>
}

export const NOTES_TABLE = 'CREATE TABLE notes (id INTEGER PRIMARY KEY, body TEXT)'

/** What an ordinary application does through a node, and what others do at its origin meanwhile. */
export function trafficOf(node: Endpoint, origin: Endpoint): TrafficPattern[] {
  const clientOf = ({ url, token }: Endpoint): ReturnType<typeof createClient> =>
    createClient({ url, authToken: token })
  const [http, direct] = [clientOf(node), clientOf(origin)]
  const socketUrl = node.url.replace('http', 'ws')
  const socket = clientOf({ ...node, url: socketUrl })
  const note = (n: number): { sql: string; args: (number | string)[] } => ({
    sql: 'REPLACE INTO notes VALUES (?, ?)',
    args: [n % NOTES, `note ${n} `.repeat(20)],
  })
  return [
    { name: 'point read', everyMs: 4, send: () => checkedRead(node, { ...POINT, keys: ROWS }) },
    { name: 'range', everyMs: 20, send: () => checkedRead(node, { ...RANGE, keys: ROWS - 100 }) },
    {
      name: 'cursor',
      everyMs: 50,
      send: () => checkedRead(node, { ...RANGE, keys: ROWS - 100 }, true),
    },
    {
      name: 'read on a socket',
      everyMs: 20,
      send: (n) => socket.execute(`SELECT name FROM users WHERE id = ${n}`),
    },
    {
      name: 'sorted read',
      everyMs: 100,
      send: () => http.execute('SELECT * FROM notes ORDER BY body LIMIT 20'),
    },
    {
      name: '10,000 rows',
      everyMs: 5000,
      send: () => http.execute('SELECT * FROM users LIMIT 10000'),
    },
    { name: 'write', everyMs: 200, send: (n) => http.execute(note(n)) },
    { name: 'write at the origin', everyMs: 200, send: (n) => direct.execute(note(n + NOTES / 2)) },
    {
      name: 'write transaction',
      everyMs: 1000,
      async send(n) {
        const transaction = await http.transaction('write')
        for (const each of [n, n + 1, n + 2]) await transaction.execute(note(each))
        await transaction.commit()
      },
    },
    {
      name: 'read transaction',
      everyMs: 200,
      async send(n) {
        const transaction = await (n % 2 === 0 ? http : socket).transaction('read')
        await transaction.execute('SELECT count(*) FROM notes')
        await transaction.execute('SELECT max(id) FROM users')
        await transaction.commit()
      },
    },
    {
      name: 'new socket',
      everyMs: 500,
      async send() {
        const passing = clientOf({ ...node, url: socketUrl })
        await passing.batch(['SELECT count(*) FROM notes', 'SELECT max(id) FROM users'], 'read')
        passing.close()
      },
    },
  ]
}
