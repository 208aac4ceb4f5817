import { holds } from '../hrana/conditions.ts'
import type { HranaError, InlineStep, InlineStmt } from '../hrana/types.ts'
import type { Outcome } from '../ipc/messages.ts'
import type { Connection } from './connection.ts'
import { asOriginError, NotLocal, StatementError } from './failure.ts'
import type { Query } from './query.ts'

/**
 * One job's view of a connection. The whole job runs in one snapshot, so the caller's own BEGIN and
 * COMMIT only need to be kept track of.
 */
export class Session {
  readonly connection: Connection
  readonly #textAsBytes: boolean
  autocommit = true
  #failed = false
  #volatile = false

  constructor(connection: Connection, textAsBytes: boolean) {
    this.connection = connection
    this.#textAsBytes = textAsBytes
  }

  /** Starts a statement. The caller takes its rows and finishes it. */
  start(stmt: InlineStmt, mayRestart: boolean): Query {
    const query = this.connection.query(stmt, this.#textAsBytes)
    query.start(stmt, mayRestart)
    this.#volatile ||= query.volatile
    if (query.kind === 'read') return query
    const begins = query.kind === 'begin'
    if (begins !== this.autocommit) {
      const problem = begins
        ? 'cannot start a transaction within a transaction'
        : `cannot ${query.kind} - no transaction is active`
      throw new StatementError('SQLITE_UNKNOWN', `SQLite error: ${problem}`)
    }
    this.autocommit = !begins
    return query
  }

  /** Throws `NotLocal` if the statement is for the origin. Any other failure waits for its turn. */
  requireLocal(stmt: InlineStmt): void {
    try {
      this.connection.query(stmt, this.#textAsBytes)
    } catch (error) {
      if (error instanceof NotLocal) throw error
    }
  }

  wantsRows(stmt: InlineStmt): boolean {
    return stmt.want_rows || !this.connection.file.honoursWantRows
  }

  runs(step: InlineStep, succeeded: boolean[]): boolean {
    return holds(step.condition, succeeded, this.autocommit)
  }

  fail(error: unknown): HranaError {
    this.#failed = true
    return asOriginError(error)
  }

  /** Adds what the front needs to know about the answer. */
  conclude(outcome: Outcome): Outcome {
    if (!this.autocommit && !outcome.more) return { fallback: 'open-transaction' }
    if (this.#failed) outcome.fallback = 'failed'
    if (this.#volatile) outcome.volatile = true
    return outcome
  }
}
