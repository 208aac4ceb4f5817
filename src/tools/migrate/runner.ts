import type { Client, InStatement } from '@libsql/client/http'
import { codeOf, messageOf, UsageError } from '../../errors.ts'
import { quotePath } from '../../sql/quote.ts'
import { byId, normalId } from './files.ts'
import type { Script } from './script.ts'

export type Direction = 'up' | 'down'

/** A statement that overflows, and so fails its batch, if the one before it changed no row. */
const MUST_HAVE_CHANGED = 'SELECT abs(-9223372036854775807 - (changes() = 0))'
const MUST_FAIL = 'SELECT abs(-9223372036854775807 - 1)'
/** Matches errors that mean another writer was in the way, and the transaction was rolled back. */
const CONTENDED = /^(SQLITE_BUSY|TRANSACTION_TIMEOUT|TRANSACTION_BUSY)/
const ATTEMPTS = 3
const OTHER_RUNNER = { pollMs: 250, patienceMs: 120_000 }

/** Applies migrations to one database, and keeps geni's table of them. */
export class Runner {
  readonly #client: Client
  readonly #table: string

  constructor(client: Client, table: string) {
    this.#client = client
    this.#table = quotePath(table)
  }

  /** The ids of the applied migrations, in numeric order. It creates nothing. */
  async applied(): Promise<string[]> {
    try {
      const { rows } = await this.#client.execute(`SELECT id FROM ${this.#table}`)
      return rows.flatMap((row) => normalId(String(row[0])) ?? []).sort(byId)
    } catch (error) {
      if (messageOf(error).includes('no such table')) return []
      throw error
    }
  }

  async prepare(): Promise<void> {
    await this.#client.execute(
      `CREATE TABLE IF NOT EXISTS ${this.#table} (id VARCHAR(255) NOT NULL PRIMARY KEY)`,
    )
  }

  /** Runs one migration, and says whether this runner did it or found that another had. */
  run(id: string, direction: Direction, script: Script): Promise<boolean> {
    return script.inTransaction
      ? this.#atomically(id, direction, script)
      : this.#stepwise(id, direction, script)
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
  #record(id: string, direction: Direction): InStatement[] {
    const sql =
      direction === 'up'
        ? `INSERT INTO ${this.#table} (id) VALUES (?)`
        : `DELETE FROM ${this.#table} WHERE id = ?`
    return [{ sql, args: [id] }, MUST_HAVE_CHANGED]
  }

  async #isDone(id: string, direction: Direction): Promise<boolean> {
    return (await this.applied()).includes(id) === (direction === 'up')
  }

  async #atomically(id: string, direction: Direction, script: Script): Promise<boolean> {
    const record = this.#record(id, direction)
    const batch = [...record, ...script.statements]
    for (let attempt = 1; ; attempt++) {
      try {
        await (script.needsForeignKeysOff
          ? this.#client.migrate(batch)
          : this.#client.batch(batch, 'write'))
        return true
      } catch (error) {
        const done = await this.#isDone(id, direction).catch(() => undefined)
        if (done) return false
        if (CONTENDED.test(codeOf(error)) && attempt < ATTEMPTS) continue
        const { statementIndex } = error as { statementIndex?: number }
        const index =
          statementIndex === undefined
            ? await this.#findUnparsed(script, error)
            : statementIndex - record.length
        const outcome =
          done === false
            ? 'Nothing of it was applied.'
            : 'Run `migrate status` to see whether it was applied.'
        throw new UsageError(`${script.placeOf(index)}: ${messageOf(error)}\n${outcome}`)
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
  async #stepwise(id: string, direction: Direction, script: Script): Promise<boolean> {
    const claim = `${id}:running`
    const unclaim = { sql: `DELETE FROM ${this.#table} WHERE id = ?`, args: [claim] }
    await this.#claim(claim, script)
    let index: number | undefined
    try {
      if (await this.#isDone(id, direction)) {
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
      await this.#client.batch([...this.#record(id, direction), unclaim], 'write')
      return true
    } catch (error) {
      await this.#client.execute(unclaim).catch(() => {})
      throw new UsageError(
        `${script.placeOf(index)}: ${messageOf(error)}\nIt has no transaction, so what it committed before that stays, and it is not recorded.`,
      )
    }
  }

  async #claim(claim: string, script: Script): Promise<void> {
    const insert = { sql: `INSERT OR IGNORE INTO ${this.#table} (id) VALUES (?)`, args: [claim] }
    for (
      let waited = 0;
      (await this.#client.execute(insert)).rowsAffected === 0;
      waited += OTHER_RUNNER.pollMs
    ) {
      if (waited === 0) console.error(`Waiting for another runner to finish ${script.path}`)
      if (waited > OTHER_RUNNER.patienceMs) {
        throw new UsageError(
          `${script.path} is claimed by another runner. If that has died, see what it left, then delete the row '${claim}' from ${this.#table}.`,
        )
      }
      await Bun.sleep(OTHER_RUNNER.pollMs)
    }
  }
}
