import { createClient } from '@libsql/client'

export interface Endpoint {
  url: string
  token?: string
}

export const ROWS = 100_000
const ROWS_PER_INSERT = 20_000

/** Five columns of the usual kinds. Each value follows from the id, so any answer can be checked. */
export async function fillUsers(origin: Endpoint, rows = ROWS, padding = 0): Promise<void> {
  const client = createClient({ url: origin.url, authToken: origin.token })
  await client.execute(
    'CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, email TEXT, age INTEGER, score REAL, padding BLOB)',
  )
  for (let first = 1; first <= rows; first += ROWS_PER_INSERT) {
    await client.execute({
      sql: `WITH RECURSIVE n(i) AS (SELECT CAST(?1 AS INTEGER) UNION ALL SELECT i + 1 FROM n LIMIT ?2)
            INSERT INTO users SELECT i, 'User ' || i, 'user' || i || '@example.com', i % 80, i / 4.0, zeroblob(?3) FROM n`,
      args: [first, Math.min(ROWS_PER_INSERT, rows - first + 1), padding],
    })
  }
}

export function expectedRow(id: number): unknown[] {
  return [String(id), `User ${id}`, `user${id}@example.com`, String(id % 80), id / 4]
}

/** A query with one integer argument, drawn evenly from `keys` values. */
export interface Work {
  sql: string
  keys: number
  /** Keys are multiples of this, plus one. */
  stride: number
  rows: number
  /** The origin's rows for a few keys. Without them, the rows are those of `users`. */
  known?: Map<number, unknown[][]>
}

const COLUMNS = 'SELECT id, name, email, age, score FROM users'
export const POINT: Work = { sql: `${COLUMNS} WHERE id = ?`, keys: ROWS, stride: 1, rows: 1 }
export const RANGE: Work = {
  sql: `${COLUMNS} WHERE id >= ? LIMIT 100`,
  keys: ROWS - 100,
  stride: 1,
  rows: 100,
}
export const HOT_RANGE: Work = { ...RANGE, keys: 20, stride: 4000 }

export function randomKey({ keys, stride }: Work): number {
  return Math.floor(Math.random() * keys) * stride + 1
}

/** The values of an answer's rows, as a pipeline or a cursor gives them. */
export function rowsIn(text: string): unknown[][] {
  const messages = text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
  const result = (messages[0].results?.[0] ?? messages[0]).response?.result
  const rows: { value?: unknown; base64?: string }[][] =
    result?.rows ?? messages.flatMap(({ row }) => (row ? [row] : []))
  return rows.map((row) => row.map(({ value, base64 }) => value ?? base64))
}

/** Throws unless the text holds exactly the rows of this key. */
export function checkAnswer(text: string, work: Work, key: number): void {
  const expected =
    work.known?.get(key) ?? Array.from({ length: work.rows }, (_, at) => expectedRow(key + at))
  if (!Bun.deepEquals(rowsIn(text), expected))
    throw new Error(`A wrong answer for key ${key}: ${text.slice(0, 300)}`)
}
