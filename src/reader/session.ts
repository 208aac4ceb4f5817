import { holds } from '../hrana/conditions.ts'
import type { HranaError, InlineStep, InlineStmt } from '../hrana/types.ts'
import type { Outcome } from '../ipc/messages.ts'
import type { Connection } from './connection.ts'
import { asOriginError, NotLocal, StatementError } from './failure.ts'
import type { PackedResult } from './packed/rows.ts'
import type { Framing } from './packed/unpack.ts'
import type { Query } from './query.ts'

/**
 * One job's view of a connection. The whole job runs in one snapshot, so the caller's own BEGIN and
 * COMMIT only need to be kept track of.
 */
export class Session {
  readonly connection: Connection
  readonly #textAsBytes: boolean
  /** Whether packed rows may be tried, which takes a job that could run again. */
  mayPack: boolean
  autocommit = true
  #failed = false
  #volatile = false
  #packed = false

  constructor(connection: Connection, textAsBytes: boolean, mayPack: boolean) {
    this.mayPack = mayPack
    this.connection = connection
    this.#textAsBytes = textAsBytes
  }

  /** Runs a statement the fast way, if that suits it. Else it is for `start`. */
  runPacked(
    query: Query,
    stmt: InlineStmt,
    framing: Framing,
    mostBytes: number,
  ): PackedResult | undefined {
    this.#volatile ||= query.volatile
    if (!this.mayPack || !this.wantsRows(stmt)) return undefined
    const result = query.runPacked(stmt, framing, mostBytes)
    if (result) this.#packed = true
    return result
  }

  prepare(stmt: InlineStmt): Query {
    return this.connection.query(stmt, this.#textAsBytes)
  }

  /** Starts a statement. The caller takes its rows and finishes it. */
  start(query: Query, stmt: InlineStmt): void {
    query.start(stmt)
    this.#volatile ||= query.volatile
    if (query.kind === 'read') return
    const begins = query.kind === 'begin'
    if (begins !== this.autocommit) {
      const problem = begins
        ? 'cannot start a transaction within a transaction'
        : `cannot ${query.kind} - no transaction is active`
      throw new StatementError('SQLITE_UNKNOWN', `SQLite error: ${problem}`)
    }
    this.autocommit = !begins
  }

  /** Throws `NotLocal` if the statement is for the origin. Any other failure waits for its turn. */
  requireLocal(stmt: InlineStmt): void {
    try {
      this.prepare(stmt)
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
    if (this.#packed) outcome.packed = true
    return outcome
  }
}
