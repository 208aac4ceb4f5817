import { createClient } from '@libsql/client'
import { type Endpoint, ROWS, type Work } from './dataset.ts'

/** Reads of the kinds that applications make, and their tables. The origin says what they should give. */

const AUTHORS = 5000
const WORDS = 2000
const DIMENSIONS = 32
const VECTORS = 2000

function series(count: number, columns: string): string {
  return `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT ${count}) SELECT ${columns} FROM n`
}

const words = Array.from(
  { length: 20 },
  (_, at) => `'w' || ((i * ${2 * at + 1} + ${at * at}) % ${WORDS} + 1)`,
)
const coordinates = Array.from(
  { length: DIMENSIONS },
  (_, at) => `(i * i * ${at + 3} + i) % 1009 - 500`,
)

const TABLES = [
  'CREATE TABLE samples (id INTEGER PRIMARY KEY, label TEXT, reading REAL, digest BLOB, parent INTEGER)',
  `INSERT INTO samples ${series(
    ROWS,
    `i, 'Größe ' || i || ' 温度 😀', i / 7.0 + 0.1, iif(i % 4, CAST(printf('%016d', i) AS BLOB), NULL), iif(i % 3, i / 3, NULL)`,
  )}`,
  'CREATE TABLE posts (id INTEGER PRIMARY KEY, author INTEGER, title TEXT, rating REAL)',
  `INSERT INTO posts ${series(AUTHORS * 5, `i, i % ${AUTHORS} + 1, 'Post number ' || i, i % 50 / 10.0`)}`,
  'CREATE INDEX posts_by_author ON posts (author)',
  'CREATE VIRTUAL TABLE articles USING fts5 (body)',
  `INSERT INTO articles ${series(10_000, words.join(" || ' ' || "))}`,
  `CREATE TABLE embeddings (id INTEGER PRIMARY KEY, vector F32_BLOB(${DIMENSIONS}))`,
  `INSERT INTO embeddings ${series(VECTORS, `i, vector32(json_array(${coordinates}))`)}`,
]

export async function fillQueryTables({ url, token }: Endpoint): Promise<void> {
  const client = createClient({ url, authToken: token })
  for (const sql of TABLES) await client.execute(sql)
  client.close()
}

export const MIXED_RANGE: Work = {
  sql: 'SELECT * FROM samples WHERE id >= ? LIMIT 100',
  keys: ROWS - 100,
  stride: 1,
  rows: 100,
}

export function queriesOf(relationalSql: string): Record<string, Work> {
  const work = (sql: string, keys: number, rows: number): Work => ({ sql, keys, stride: 1, rows })
  return {
    'A Drizzle relational query, 20 users with 5 posts each': work(relationalSql, AUTHORS - 20, 20),
    'A join with `GROUP BY` over 500 rows': work(
      `SELECT age, count(*), avg(rating) FROM users JOIN posts ON author = users.id
       WHERE users.id BETWEEN ?1 AND ?1 + 99 GROUP BY age`,
      AUTHORS - 100,
      80,
    ),
    'An FTS5 search, the best 10 of about 100': work(
      `SELECT rowid, snippet(articles, 0, '[', ']', '…', 8) FROM articles
       WHERE articles MATCH 'w' || ? ORDER BY rank LIMIT 10`,
      WORDS,
      10,
    ),
    'The nearest 10 of 2,000 vectors': work(
      `SELECT id FROM embeddings
       ORDER BY vector_distance_cos(vector, (SELECT vector FROM embeddings WHERE id = ?)), id LIMIT 10`,
      VECTORS,
      10,
    ),
  }
}

export const LONG_RANGE: Work = {
  sql: 'SELECT id, name, email, age, score FROM users WHERE id >= ? LIMIT 10000',
  keys: ROWS - 10_000,
  stride: 1,
  rows: 10_000,
}
