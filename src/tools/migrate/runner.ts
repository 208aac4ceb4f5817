import type { Client, InStatement } from '@libsql/client/http'
import { codeOf, UsageError } from '../../errors.ts'
import { databaseMessage } from '../connect.ts'
import type { History } from './history.ts'
import type { Direction } from './ledgers.ts'
import type { Migration } from './migration.ts'
import type { Script } from './script.ts'

/** A statement that overflows, and so fails its batch, if the one before it changed no row. */
const MUST_HAVE_CHANGED = 'SELECT abs(-9223372036854775807 - (changes() = 0))'
const MUST_FAIL = 'SELECT abs(-9223372036854775807 - 1)'
/** Matches errors that mean another writer was in the way, and the transaction was rolled back. */
const CONTENDED = /^(SQLITE_BUSY|TRANSACTION_TIMEOUT|TRANSACTION_BUSY)/
const ATTEMPTS = 3
const OTHER_RUNNER = { pollMs: 250, patienceMs: 120_000 }

/** Applies migrations to one database, each together with its record. */
export class Runner {
  readonly #client: Client
  readonly #history: History

  constructor(client: Client, history: History) {
    this.#client = client
    this.#history = history
  }

  /** Runs one migration, and says whether this runner did it or found that another had. */
  run(migration: Migration, direction: Direction, script: Script): Promise<boolean> {
    return script.inTransaction
      ? this.#atomically(migration, direction, script)
      : this.#stepwise(migration, direction, script)
  }

  /** How many rows now refer to a parent that is missing. */
  async orphans(): Promise<number> {
    return this.#client.execute('SELECT count(*) FROM pragma_foreign_key_check').then(
      ({ rows }) => Number(rows[0]?.[0]),
      () => 0,
    )
  }

  /**
   * The statements that record a migration. They go first, so that of two runners the second fails
   * before it has run anything.
   */
  #record(migration: Migration, direction: Direction): InStatement[] {
    const statements: InStatement[] = this.#history.record(migration, direction)
    return statements.toSpliced(1, 0, MUST_HAVE_CHANGED)
  }

  async #isDone(migration: Migration, direction: Direction): Promise<boolean> {
    return (await this.#history.applied()).includes(migration.id) === (direction === 'up')
  }

  async #atomically(migration: Migration, direction: Direction, script: Script): Promise<boolean> {
    const record = this.#record(migration, direction)
    const batch = [...record, ...script.statements]
    for (let attempt = 1; ; attempt++) {
      try {
        await (script.needsForeignKeysOff
          ? this.#client.migrate(batch)
          : this.#client.batch(batch, 'write'))
        return true
      } catch (error) {
        const done = await this.#isDone(migration, direction).catch(() => undefined)
        if (done) return false
        if (CONTENDED.test(codeOf(error)) && attempt < ATTEMPTS) continue
        const { statementIndex } = error as { statementIndex?: number }
        const index =
          statementIndex === undefined
            ? await this.#findUnparsed(script, error)
            : statementIndex - record.length
        const mayBeOld =
          this.#history.tool !== 'geni' && /already exists/.test(databaseMessage(error))
        const outcome =
          done === false
            ? `Nothing of it was applied.${mayBeOld ? ' If the database has had it some other way, run `migrate baseline`.' : ''}`
            : 'Run `migrate status` to see whether it was applied.'
        throw new UsageError(`${script.placeOf(index)}: ${databaseMessage(error)}\n${outcome}`)
      }
    }
  }

  /**
   * Finds the statement that does not parse. sqld refuses such a batch without saying where, and
   * runs nothing that stands behind a failure.
   */
  async #findUnparsed({ statements }: Script, error: unknown): Promise<number | undefined> {
    const code = codeOf(error)
    if (!/^SQL_(PARSE_ERROR|MANY_STATEMENTS)$/.test(code)) return undefined
    let [low, high] = [0, statements.length - 1]
    while (low < high) {
      const middle = (low + high) >> 1
      const refusal = await this.#client
        .batch([MUST_FAIL, ...statements.slice(low, middle + 1)], 'deferred')
        .catch(codeOf)
      if (refusal === code) high = middle
      else low = middle + 1
    }
    return low
  }

  /**
   * Runs a migration without a transaction. To keep two runners apart, a row in the table claims it
   * meanwhile.
   */
  async #stepwise(migration: Migration, direction: Direction, script: Script): Promise<boolean> {
    const claim = `${migration.id}:running`
    const unclaim = { sql: `DELETE FROM ${this.#history.claims} WHERE id = ?`, args: [claim] }
    await this.#history.prepareClaims()
    await this.#claim(claim, script)
    let index: number | undefined
    try {
      if (await this.#isDone(migration, direction)) {
        await this.#client.execute(unclaim)
        return false
      }
      // The client keeps a connection only for a transaction, which can be ended at once.
      const connection = await this.#client.transaction('deferred')
      try {
        await connection.execute('COMMIT')
        if (script.needsForeignKeysOff) await connection.execute('PRAGMA foreign_keys = OFF')
        for (const [at, sql] of script.statements.entries()) {
          index = at
          await connection.execute(sql)
        }
        index = undefined
      } finally {
        connection.close()
      }
      await this.#client.batch([...this.#record(migration, direction), unclaim], 'write')
      return true
    } catch (error) {
      await this.#client.execute(unclaim).catch(() => {})
      throw new UsageError(
        `${script.placeOf(index)}: ${databaseMessage(error)}\nIt has no transaction, so what it committed before that stays, and it is not recorded.`,
      )
    }
  }

  async #claim(claim: string, script: Script): Promise<void> {
    const insert = {
      sql: `INSERT OR IGNORE INTO ${this.#history.claims} (id) VALUES (?)`,
      args: [claim],
    }
    for (
      let waited = 0;
      (await this.#client.execute(insert)).rowsAffected === 0;
      waited += OTHER_RUNNER.pollMs
    ) {
      if (waited === 0) console.error(`Waiting for another runner to finish ${script.path}`)
      if (waited > OTHER_RUNNER.patienceMs) {
        throw new UsageError(
          `${script.path} is claimed by another runner. If that has died, see what it left, then delete the row '${claim}' from ${this.#history.claims}.`,
        )
      }
      await Bun.sleep(OTHER_RUNNER.pollMs)
    }
  }
}
