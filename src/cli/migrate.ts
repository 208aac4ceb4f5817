import { mkdirSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import type { Client } from '@libsql/client/http'
import { z } from 'zod'
import { loadEnvironment } from '../config/environment.ts'
import { duration, flag } from '../config/fields.ts'
import { checkVariables } from '../config/settings.ts'
import { messageOf, UsageError } from '../errors.ts'
import { asUsageError, connect } from '../tools/connect.ts'
import { dumpSchema } from '../tools/migrate/dump.ts'
import { createMigration, findMigrations, type Migration } from '../tools/migrate/files.ts'
import { refuseRollback } from '../tools/migrate/rollback.ts'
import { type Direction, Runner } from '../tools/migrate/runner.ts'
import { Script } from '../tools/migrate/script.ts'
import type { TargetOptions } from '../tools/target.ts'
import type { AllOptions } from './all-databases.ts'
import { Progress } from './progress.ts'

/** geni's settings. */
const variables = z.object({
  DATABASE_MIGRATIONS_FOLDER: z.string().default('migrations'),
  DATABASE_MIGRATIONS_TABLE: z.string().default('schema_migrations'),
  DATABASE_SCHEMA_FILE: z.string().default('schema.sql'),
  DATABASE_NO_DUMP_SCHEMA: flag.default(false),
  DATABASE_WAIT_TIMEOUT: duration('zero').default(5000),
})

export interface MigrateOptions extends AllOptions {
  all?: boolean
  databaseUrl?: string
  database?: string[]
  dryRun?: boolean
  verbose?: boolean
  amount?: number
}

interface Job {
  client: Client
  runner: Runner
  /** Whether the schema file is made from this database. */
  isModel: boolean
  say(line: string): void
}

let checked: z.output<typeof variables> | undefined

export function migrationSettings(): z.output<typeof variables> {
  checked ??= checkVariables(variables, loadEnvironment())
  return checked
}

function migrations(): Migration[] {
  const settings = migrationSettings()
  return findMigrations(settings.DATABASE_MIGRATIONS_FOLDER, settings.DATABASE_SCHEMA_FILE)
}

/** Runs work, which says whether its database was behind, on each. One that fails does not stop the others. */
async function onEachDatabase(
  options: MigrateOptions,
  work: (job: Job) => Promise<boolean>,
  changes = false,
): Promise<void> {
  const settings = migrationSettings()
  const given = { ...options, url: options.url ?? options.databaseUrl }
  let started = 0
  const runOn = async (
    target: TargetOptions,
    database: string | undefined,
    say: Job['say'],
  ): Promise<boolean> => {
    const isModel = started++ === 0 && (options.database?.length ?? 1) === 1
    const client = await connect(target, database, settings.DATABASE_WAIT_TIMEOUT)
    const runner = new Runner(client, settings.DATABASE_MIGRATIONS_TABLE)
    return work({ client, runner, isModel, say }).catch(asUsageError)
  }
  if (options.all) return (await import('./all-databases.ts')).onAllDatabases(given, changes, runOn)
  if (!options.database) return void (await runOn(given, undefined, console.log))
  const names = [...new Set(options.database)]
  const progress = new Progress()
  const failed: string[] = []
  for (const [index, name] of names.entries()) {
    const say = (line: string, print = console.log): void => {
      progress.clear()
      print(`[${index + 1}/${names.length}] ${name}: ${line}`)
    }
    progress.show('Databases', index, names.length)
    await runOn(given, name, say).catch((error) => {
      say(messageOf(error), console.error)
      failed.push(name)
    })
  }
  if (failed.length > 0)
    throw new UsageError(
      `It failed on ${failed.length} of ${names.length} databases: ${failed.join(', ')}`,
    )
}

async function writeSchema(client: Client): Promise<string> {
  const settings = migrationSettings()
  const path = join(settings.DATABASE_MIGRATIONS_FOLDER, settings.DATABASE_SCHEMA_FILE)
  const text = await dumpSchema(client)
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, text)
  return path
}

async function apply(
  { client, runner, isModel, say }: Job,
  direction: Direction,
  plan: [id: string, path: string][],
  options: MigrateOptions,
): Promise<boolean> {
  // Every file is read before the first runs.
  const scripts = plan.map(([id, path]) => [id, new Script(path)] as const)
  if (direction === 'up') for (const [, script] of scripts) refuseRollback(script)
  if (scripts.length === 0 && !options.all)
    say(direction === 'up' ? 'Nothing is pending' : 'Nothing is applied')
  if (scripts.length > 0 && !options.dryRun) await runner.prepare()
  for (const [id, script] of scripts) {
    const name = basename(script.path)
    if (options.dryRun) {
      const notes = [
        !script.inTransaction && ', without a transaction',
        script.needsForeignKeysOff && ', with foreign keys off',
      ]
      say(
        `Would run ${name}${notes.filter(Boolean).join('')}${script.statements.map((sql) => `\n  ${sql};`).join('')}`,
      )
      continue
    }
    const done = direction === 'up' ? 'Applied' : 'Rolled back'
    say((await runner.run(id, direction, script)) ? `${done} ${name}` : `Already done: ${name}`)
    const orphans = script.needsForeignKeysOff ? await runner.orphans() : 0
    if (orphans > 0)
      say(
        `Warning: ${orphans} rows refer to a parent that is missing. See PRAGMA foreign_key_check.`,
      )
  }
  if (isModel && !options.dryRun && !migrationSettings().DATABASE_NO_DUMP_SCHEMA)
    await writeSchema(client).catch((error) =>
      console.error(`The schema file was not written: ${messageOf(error)}`),
    )
  return scripts.length > 0
}

export function create(title: string): void {
  const settings = migrationSettings()
  for (const path of createMigration(
    settings.DATABASE_MIGRATIONS_FOLDER,
    settings.DATABASE_SCHEMA_FILE,
    title,
  ))
    console.log(`Created ${path}`)
}

export function up(options: MigrateOptions): Promise<void> {
  const all = migrations()
  if (all.length === 0)
    throw new UsageError(
      `There are no migrations in ${migrationSettings().DATABASE_MIGRATIONS_FOLDER}.`,
    )
  return onEachDatabase(
    options,
    async (job) => {
      const applied = new Set(await job.runner.applied())
      return apply(
        job,
        'up',
        all.filter(({ id }) => !applied.has(id)).map(({ id, up }) => [id, up]),
        options,
      )
    },
    !options.dryRun,
  )
}

export function down(options: MigrateOptions): Promise<void> {
  const all = migrations()
  return onEachDatabase(options, async (job) => {
    const latest = (await job.runner.applied()).reverse().slice(0, options.amount)
    const plan = latest.map((id): [string, string] => {
      const migration = all.find((each) => each.id === id)
      if (migration?.down) return [id, migration.down]
      throw new UsageError(
        `${migration?.up ?? `Migration ${id}`} has no down file. Nothing was rolled back.`,
      )
    })
    return apply(job, 'down', plan, options)
  })
}

export function status(options: MigrateOptions): Promise<void> {
  const all = migrations()
  return onEachDatabase(options, async ({ runner, say }) => {
    const applied = new Set(await runner.applied())
    const pending = all.filter(({ id }) => !applied.has(id))
    for (const { id, up } of options.all && !options.verbose ? [] : pending)
      say(
        `Pending ${id} (${basename(up)})${options.verbose ? `\n${new Script(up).text.trimEnd()}` : ''}`,
      )
    if (pending.length > 0 || !options.all) say(`${applied.size} applied, ${pending.length} to go`)
    return pending.length > 0
  })
}

export function dump(options: MigrateOptions): Promise<void> {
  if ((options.database?.length ?? 1) > 1)
    throw new UsageError('There is one schema file, so dump takes one database.')
  return onEachDatabase(options, async ({ client, say }) => {
    say(`Wrote ${await writeSchema(client)}`)
    return false
  })
}
