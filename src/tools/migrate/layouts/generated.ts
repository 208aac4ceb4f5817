import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { z } from 'zod'
import { parseStored } from '../../../config/stored.ts'
import { readTextFile } from '../../../config/text-file.ts'
import { UsageError } from '../../../errors.ts'
import type { Layout, Migration } from '../migration.ts'
import { wholeFile } from './whole-file.ts'

/** The folders that Prisma and Drizzle generate. */

const journal = z.object({
  dialect: z.string().optional(),
  entries: z.array(z.object({ tag: z.string(), when: z.number() })),
})
const FOR_SQLITE = /^(sqlite|turso|libsql)$/

/** Drizzle's mark ends a statement, also one without a semicolon. */
const withBreaks = (text: string): string => text.replace(/--> statement-breakpoint$/gm, ';')

function requireSqlite(path: string, dialect = 'sqlite'): void {
  if (!FOR_SQLITE.test(dialect))
    throw new UsageError(`${path} says that these migrations are for ${dialect}, not SQLite.`)
}

function fromJournal(folder: string, path: string): Migration[] {
  const parsed = parseStored(journal, readTextFile(path))
  if (!parsed) throw new UsageError(`${path} is not a journal of Drizzle's that Nearside can read.`)
  requireSqlite(path, parsed.dialect)
  return parsed.entries.map(({ tag, when }) => ({
    id: tag,
    madeAt: when,
    up: wholeFile(join(folder, `${tag}.sql`), undefined, withBreaks),
    down: undefined,
  }))
}

/** The moment in a name such as `20260102030405_init`. */
function momentOf(name: string): number {
  const moment = Date.parse(
    name.replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d).*/, '$1-$2-$3T$4:$5:$6Z'),
  )
  if (Number.isNaN(moment))
    throw new UsageError(`${name} must begin with its time, as Drizzle names a migration.`)
  return moment
}

export function generatedLayout(folder: string, names: string[]): Layout | undefined {
  const journalPath = join(folder, 'meta', '_journal.json')
  if (existsSync(journalPath))
    return { folder, tool: 'Drizzle', migrations: fromJournal(folder, journalPath) }
  const has = (name: string, file: string): boolean => existsSync(join(folder, name, file))
  const own = names.filter((name) => has(name, 'migration.sql'))
  if (own.length === 0) return undefined
  const stray = names.find((name) => /^\d/.test(name) && !own.includes(name))
  if (stray)
    throw new UsageError(
      `${join(folder, stray)} looks like a migration, and has no migration.sql as the others do.`,
    )
  const lock = join(folder, 'migration_lock.toml')
  if (existsSync(lock))
    requireSqlite(lock, /^provider\s*=\s*"(\w+)"/m.exec(readTextFile(lock))?.[1])
  const isDrizzle = !existsSync(lock) && own.some((name) => has(name, 'snapshot.json'))
  const migrations = own.map((name) => ({
    id: name,
    madeAt: isDrizzle ? momentOf(name) : undefined,
    up: wholeFile(join(folder, name, 'migration.sql'), name, withBreaks),
    down:
      !isDrizzle && has(name, 'down.sql')
        ? wholeFile(join(folder, name, 'down.sql'), name)
        : undefined,
  }))
  return { folder, tool: isDrizzle ? 'Drizzle' : 'Prisma', migrations }
}
