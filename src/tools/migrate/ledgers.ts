import { readFileSync } from 'node:fs'
import type { InArgs, Row } from '@libsql/client/http'
import { UsageError } from '../../errors.ts'
import { byId, digitsOf, type Migration, normalId, type Tool } from './migration.ts'

/** Each tool's table of applied migrations. Nearside keeps it as that tool would, so that both can go on. */

export type Direction = 'up' | 'down'

export interface Statement {
  sql: string
  args: InArgs
}

export interface Ledger {
  readonly table: string
  /** The columns by which the table is recognised. */
  readonly columns: string[]
  /** Statements that make the table, which is given quoted. Each can be repeated. */
  create(table: string): string[]
  /** The ids of what has been applied, also of those that the folder lacks. Throws if that is unclear. */
  applied(rows: Row[], all: Migration[]): string[]
  /** The first statement changes a row only if the migration is still to be done. */
  record(table: string, migration: Migration, direction: Direction, all: Migration[]): Statement[]
}

export function unclear(why: string): UsageError {
  return new UsageError(`It is not clear what has been applied, so nothing was run. ${why}`)
}

export const BASELINE =
  'When you know, run `migrate baseline` with the last migration that the database has.'

const numberOf = ({ id, up }: Migration): string =>
  normalId(id) ?? normalId(digitsOf(up.name)) ?? id
const checksumOf = ({ up }: Migration): string => Bun.SHA256.hash(readFileSync(up.path), 'hex')

function insertOnce(
  table: string,
  values: Record<string, string | bigint>,
  unless: string,
): Statement {
  const names = Object.keys(values)
  return {
    sql: `INSERT INTO ${table} (${names}) SELECT ${names.map((name) => `:${name}`)} WHERE NOT EXISTS (SELECT 1 FROM ${table} WHERE ${unless})`,
    args: values,
  }
}

/** Records a migration by a row that is inserted once, and deleted to roll it back. */
function byRow(
  table: string,
  direction: Direction,
  key: Record<string, string | bigint>,
  same: string,
  more = {},
): Statement[] {
  return [
    direction === 'up'
      ? insertOnce(table, { ...key, ...more }, same)
      : { sql: `DELETE FROM ${table} WHERE ${same}`, args: key },
  ]
}

/** Ids that are numbers mean the same with leading zeros. */
function idsByNumber(recorded: unknown[], all: Migration[]): string[] {
  const ids = new Map(all.map((each) => [numberOf(each), each.id]))
  const numbers = recorded.flatMap((each) => normalId(String(each)) ?? []).sort(byId)
  return numbers.map((number) => ids.get(number) ?? number)
}

const geni: Ledger = {
  table: 'schema_migrations',
  columns: ['id'],
  create: (table) => [`CREATE TABLE IF NOT EXISTS ${table} (id VARCHAR(255) NOT NULL PRIMARY KEY)`],
  applied: (rows, all) =>
    idsByNumber(
      rows.map(({ id }) => id),
      all,
    ),
  record: (table, migration, direction) =>
    byRow(table, direction, { id: numberOf(migration) }, 'id = :id'),
}

const dbmate: Ledger = {
  table: 'schema_migrations',
  columns: ['version'],
  create: (table) => [`CREATE TABLE IF NOT EXISTS ${table} (version varchar(128) PRIMARY KEY)`],
  applied: (rows, all) =>
    idsByNumber(
      rows.map(({ version }) => version),
      all,
    ),
  record: (table, { up }, direction) =>
    byRow(
      table,
      direction,
      { version: digitsOf(up.name) },
      "ltrim(version, '0') = ltrim(:version, '0')",
    ),
}

/** It holds one row: the last version, and whether that one failed part of the way. */
const golangMigrate: Ledger = {
  table: 'schema_migrations',
  columns: ['version', 'dirty'],
  create: () => [],
  applied([row, second], all) {
    if (!row) return []
    const version = String(row.version)
    if (second) throw unclear("golang-migrate's table has several rows.")
    if (!/^(0|false)$/.test(String(row.dirty)))
      throw unclear(
        `golang-migrate has marked version ${version} as dirty. Mend it, and run its \`force\`.`,
      )
    if (!all.some(({ id }) => id === version))
      throw unclear(`The database is at version ${version}, which the folder does not have.`)
    return all.map(({ id }) => id).filter((id) => byId(id, version) <= 0)
  },
  record(table, migration, direction, all) {
    const version = BigInt(migration.id)
    if (direction === 'up')
      return [
        insertOnce(table, { version, dirty: 0n }, 'version >= :version'),
        { sql: `DELETE FROM ${table} WHERE version < ?`, args: [version] },
      ]
    const before = all[all.indexOf(migration) - 1]
    return [
      before
        ? {
            sql: `UPDATE ${table} SET version = ? WHERE version = ?`,
            args: [BigInt(before.id), version],
          }
        : { sql: `DELETE FROM ${table} WHERE version = ?`, args: [version] },
    ]
  },
}

/** Its older versions add a row for a rollback too, so the last row of each version counts. */
const goose: Ledger = {
  table: 'goose_db_version',
  columns: ['version_id', 'is_applied'],
  create: (table) => [
    `CREATE TABLE IF NOT EXISTS ${table} (id INTEGER PRIMARY KEY AUTOINCREMENT, version_id INTEGER NOT NULL, is_applied INTEGER NOT NULL, tstamp TIMESTAMP DEFAULT (datetime('now')))`,
    `INSERT INTO ${table} (version_id, is_applied) SELECT 0, 1 WHERE NOT EXISTS (SELECT 1 FROM ${table})`,
  ],
  applied(rows, all) {
    const inOrder = rows.toSorted((a, b) => Number(a.id) - Number(b.id))
    const last = new Map(inOrder.map((row) => [String(row.version_id), Number(row.is_applied)]))
    return idsByNumber(
      [...last.keys()].filter((version) => version !== '0' && last.get(version)),
      all,
    )
  },
  record(table, { id }, direction) {
    const same = 'version_id = :version_id'
    const isApplied = `is_applied AND id = (SELECT max(id) FROM ${table} WHERE ${same})`
    return byRow(
      table,
      direction,
      { version_id: BigInt(id) },
      direction === 'up' ? isApplied : same,
      { is_applied: 1n },
    )
  },
}

const sqlMigrate: Ledger = {
  table: 'gorp_migrations',
  columns: ['id', 'applied_at'],
  create: (table) => [
    `CREATE TABLE IF NOT EXISTS ${table} (id varchar(255) NOT NULL PRIMARY KEY, applied_at datetime)`,
  ],
  applied(rows, all) {
    const ids = rows.map(({ id }) => String(id))
    const lost = ids.find((id) => !all.some((each) => each.id === id))
    if (lost)
      throw unclear(
        `The database has had ${lost}, which the folder lacks. If it was renamed, it would run twice.`,
      )
    return all.map(({ id }) => id).filter((id) => ids.includes(id))
  },
  record: (table, { id }, direction) =>
    byRow(table, direction, { id }, 'id = :id', {
      applied_at: new Date().toISOString().replace('T', ' ').slice(0, 19),
    }),
}

const prisma: Ledger = {
  table: '_prisma_migrations',
  columns: ['migration_name', 'finished_at', 'rolled_back_at'],
  create: (table) => [
    `CREATE TABLE IF NOT EXISTS ${table} (id TEXT PRIMARY KEY NOT NULL, checksum TEXT NOT NULL, finished_at DATETIME, migration_name TEXT NOT NULL, logs TEXT, rolled_back_at DATETIME, started_at DATETIME NOT NULL DEFAULT current_timestamp, applied_steps_count INTEGER UNSIGNED NOT NULL DEFAULT 0)`,
  ],
  applied(rows, all) {
    const kept = rows.filter((row) => row.rolled_back_at === null)
    const failed = kept.find((row) => row.finished_at === null)
    if (failed)
      throw unclear(
        `Prisma began ${failed.migration_name} and did not finish it. See what it left, and set that row's finished_at or rolled_back_at.`,
      )
    const ids = kept.map((row) => String(row.migration_name))
    for (const { migration_name, checksum } of kept.filter(
      (row) => !all.some(({ id }) => id === row.migration_name),
    )) {
      const twin = all.find((each) => !ids.includes(each.id) && checksumOf(each) === checksum)
      if (twin)
        throw unclear(
          `${twin.id} has the same SQL as ${migration_name}, which has been applied. ${BASELINE}`,
        )
    }
    return ids.sort()
  },
  record(table, migration, direction) {
    const now = BigInt(Date.now())
    const more = {
      id: crypto.randomUUID(),
      checksum: checksumOf(migration),
      started_at: now,
      finished_at: now,
      applied_steps_count: 1n,
    }
    return byRow(
      table,
      direction,
      { migration_name: migration.id },
      'migration_name = :migration_name AND rolled_back_at IS NULL',
      more,
    )
  },
}

/** A row is matched by its time, which Drizzle's later layout keeps only to the second, or by its hash. */
const drizzle: Ledger = {
  table: '__drizzle_migrations',
  columns: ['hash', 'created_at'],
  create: (table) => [
    `CREATE TABLE IF NOT EXISTS ${table} (id SERIAL PRIMARY KEY, hash text NOT NULL, created_at numeric)`,
  ],
  applied(rows, all) {
    const ids = rows.map(({ name, hash, created_at }) => {
      const at = Number(created_at)
      const found =
        all.find(({ id, madeAt }) => id === name || madeAt === at) ??
        all.find(({ madeAt }) => madeAt === at - (at % 1000)) ??
        all.find((each) => checksumOf(each) === hash)
      return found?.id ?? String(at)
    })
    const latest = Math.max(...rows.map(({ created_at }) => Number(created_at)))
    const skipped = all.find(({ id, madeAt = 0 }) => madeAt <= latest && !ids.includes(id))
    if (skipped && !rows.some((row) => 'name' in row))
      throw unclear(
        `${skipped.id} is not recorded, and a later one is, so Drizzle itself would pass over it. ${BASELINE}`,
      )
    return ids
  },
  record: (table, migration, direction) =>
    byRow(
      table,
      direction,
      { created_at: BigInt(migration.madeAt ?? 0) },
      'created_at = :created_at',
      { hash: checksumOf(migration) },
    ),
}

export const LEDGERS: Record<Tool, Ledger> = {
  geni,
  'golang-migrate': golangMigrate,
  dbmate,
  goose,
  'sql-migrate': sqlMigrate,
  Prisma: prisma,
  Drizzle: drizzle,
}

/** Where a migration without a transaction is claimed, unless the table is geni's. Another tool would stumble over that. */
export const CLAIMS = 'nearside_migration_claims'
