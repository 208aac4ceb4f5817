import type { InValue, Transaction } from '@libsql/client/http'
import { quoteName, quotePath } from '../../sql/quote.ts'
import { databaseMessage } from '../connect.ts'
import type { SeedRow } from './ron.ts'
import { SeedError } from './scanner.ts'

/**
 * The most that one request carries. The first is well under SQLite's limit on a statement's
 * parameters.
 */
const BATCH = { values: 5000, chars: 1024 * 1024 }

interface Insert {
  into: string
  width: number
  rows: number
  args: InValue[]
  source: SeedRow
}

/** Collects rows, and sends them in batches with every value bound. */
export class Inserter {
  inserted = 0
  readonly #transaction: Transaction
  #inserts: Insert[] = []
  #values = 0
  #chars = 0

  constructor(transaction: Transaction) {
    this.#transaction = transaction
  }

  get isFull(): boolean {
    return this.#values >= BATCH.values || this.#chars >= BATCH.chars
  }

  /**
   * Queues a row. Copies of one row share a statement, and other rows have their own, so that an
   * error names its line.
   */
  add(source: SeedRow, row: Map<string, InValue>): void {
    const into = `INSERT INTO ${quotePath(source.table)} ${row.size > 0 ? `(${[...row.keys()].map(quoteName)})` : 'DEFAULT VALUES'}`
    let insert = this.#inserts.at(-1)
    if (insert?.source !== source || insert.into !== into || row.size === 0) {
      insert = { into, width: row.size, rows: 0, args: [], source }
      this.#inserts.push(insert)
    }
    insert.rows++
    this.#values += row.size || 1
    for (const value of row.values()) {
      insert.args.push(value)
      if (typeof value === 'string') this.#chars += value.length
    }
  }

  async flush(): Promise<void> {
    const inserts = this.#inserts.splice(0)
    if (inserts.length === 0) return
    this.#values = this.#chars = 0
    const statements = inserts.map(({ into, width, rows, args }) => ({
      sql: width > 0 ? `${into} VALUES ${Array(rows).fill(`(${Array(width).fill('?')})`)}` : into,
      args,
    }))
    try {
      await this.#transaction.batch(statements)
    } catch (error) {
      const failed = inserts[(error as { statementIndex?: number }).statementIndex ?? -1]
      throw failed ? new SeedError(databaseMessage(error), failed.source.offset) : error
    }
    for (const { rows } of inserts) this.inserted += rows
  }
}
