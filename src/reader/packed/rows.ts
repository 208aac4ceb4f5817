import { isUtf8 } from 'node:buffer'
import { codeOf } from '../../errors.ts'
import type { Packing } from '../../ipc/messages.ts'
import { planOf } from '../as-written.ts'
import type { Cell, Engine, EngineStatement } from '../engine.ts'
import { NotLocal } from '../failure.ts'
import { output } from '../output.ts'
import type { Limit } from './limit.ts'
import { type PackedColumn, packedSql } from './sql.ts'
import { type Framing, mostUnpacked, UNEXPECTED_FLOAT, unpack } from './unpack.ts'

/** A query is worth packing once it has given this many rows, in cells this small. */
const WORTH = { rows: 200, bytesPerCell: 256 }
const LEAST_ROW_BOUND = 256
/** A query's own LIMIT up to this is bound enough, however few rows it has given. */
const SMALL_LIMIT = 1000
/** The most that SQLite hands over. What it builds first is bounded by the rows, and by its heap. */
const MOST_PACKED_BYTES = 3 * 1024 * 1024
/** Once one column has had a float, all of these are expected to. */
const MAY_BE_FLOAT = ['numeric', 'none']
const LONGEST_PAUSE = 1024
/** Errors after which SQLite may have ended the snapshot, so that the whole job must run again. */
const ENDS_SNAPSHOT = /^SQLITE_(NOMEM|IOERR|FULL|INTERRUPT)/

/** All rows of one run, as JSON. */
export interface PackedResult {
  /** Their JSON, or what stands for it in the text of a result. */
  text: string
  rows: number
  bytes: number
}

export interface PackableQuery {
  text: string
  limit: Limit | undefined
  columns: PackedColumn[]
  /** Whether it only picks stored columns from tables, so that reading one twice changes nothing. */
  showsRecords: boolean
}

interface Prepared {
  statement: EngineStatement
  /** It gives all rows only if there are fewer than this. */
  rowBound: number
  /** Whether nothing but the query's own LIMIT keeps it to that. */
  reliesOnLimit: boolean
}

/** The fast way to run one query, and the choice of when to try it. It gives the same values or none. */
export class PackedRows {
  static mode: Packing = 'auto'
  readonly #engine: Engine
  readonly #query: PackableQuery
  readonly #columns: PackedColumn[]
  #prepared: Prepared | undefined
  #seen = { rows: 0, chars: 0, mostRows: 0 }
  /** How many runs go the general way before it is tried again, and how many will after the next failure. */
  #pause = { left: 0, next: 1 }

  constructor(engine: Engine, query: PackableQuery) {
    this.#engine = engine
    this.#query = query
    this.#columns = query.columns
  }

  /** Call after a run has gone the general way to its end. */
  noteRun(rows: number, chars: number): void {
    const seen = this.#seen
    seen.rows += rows
    seen.chars += chars
    if (chars <= MOST_PACKED_BYTES) seen.mostRows = Math.max(seen.mostRows, rows)
  }

  /** Undefined if the query must go the general way, also when its JSON has more than `mostBytes`. */
  run(args: Cell[], framing: Framing, mostBytes: number): PackedResult | undefined {
    let result: PackedResult | undefined
    try {
      result = this.#run(args, framing, mostBytes)
    } catch (error) {
      this.#engine.halt()
      if (ENDS_SNAPSHOT.test(codeOf(error))) throw new NotLocal('snapshot-lost')
    } finally {
      const { left, next } = this.#pause
      if (result) this.#pause.next = Math.max(next >> 1, 1)
      else this.#pause = { left: Math.max(left, next), next: Math.min(next * 2, LONGEST_PAUSE) }
    }
    return result
  }

  /** Ask once before each run. */
  isWorthTrying(): boolean {
    if (PackedRows.mode !== 'auto')
      return PackedRows.mode === 'always' && this.#pause.left < Number.POSITIVE_INFINITY
    if (this.#pause.left > 0) return --this.#pause.left < 0
    const { rows, chars } = this.#seen
    return rows >= WORTH.rows && chars <= rows * this.#columns.length * WORTH.bytesPerCell
  }

  #run(args: Cell[], framing: Framing, mostBytes: number): PackedResult | undefined {
    const prepared = this.#preparedFor(args)
    if (!prepared) return undefined
    const [count, blob] = prepared.statement.only(args) as [bigint, Uint8Array | null]
    const rows = Number(count)
    if (rows === 0) return { text: '', rows, bytes: 0 }
    if (rows >= prepared.rowBound || !blob || blob.length > mostBytes || !isUtf8(blob))
      return undefined
    const { room, start } = output.makeRoom(mostUnpacked(blob.length, rows, this.#columns.length))
    const end = unpack(blob, rows, this.#columns, framing, room, start)
    if (end === UNEXPECTED_FLOAT) {
      for (const column of this.#columns)
        column.mayHoldFloats ||= MAY_BE_FLOAT.includes(column.affinity)
      this.#prepared = undefined
    }
    if (end < 0 || end - start > mostBytes) return undefined
    return { text: output.keep(room, start, end), rows, bytes: end - start }
  }

  #preparedFor(args: Cell[]): Prepared | undefined {
    const limited = this.#query.limit?.rowsWith(args) ?? Number.POSITIVE_INFINITY
    const { rowBound = 0, reliesOnLimit } = this.#prepared ?? {}
    if (this.#seen.mostRows < rowBound && (!reliesOnLimit || limited < rowBound))
      return this.#prepared
    this.#prepared = this.#prepare(limited)
    if (!this.#prepared) this.#pause.left = Number.POSITIVE_INFINITY
    return this.#prepared
  }

  /** The quickest form that keeps the query's plan. Its LIMIT lets `limited` rows through just now. */
  #prepare(limited: number): Prepared | undefined {
    const { text, limit, showsRecords } = this.#query
    const expected = Math.max(2 * this.#seen.mostRows, LEAST_ROW_BOUND)
    const reliesOnLimit = limited < expected || limited <= SMALL_LIMIT
    const rowBound = reliesOnLimit ? Math.max(expected, SMALL_LIMIT + 1) : expected
    const limitAt = reliesOnLimit ? limit?.start : undefined
    const plan = planOf(this.#engine, text)
    // A sort would have rows packed that it goes on to drop.
    const suitsLoop = showsRecords && (!limit || reliesOnLimit) && !plan.includes('TEMP B-TREE')
    for (const isInLoop of suitsLoop ? [true, false] : [false]) {
      const source = { query: text, limitAt, mostRows: rowBound, isInLoop }
      const sql = packedSql(source, this.#columns, MOST_PACKED_BYTES)
      if (planOf(this.#engine, sql) === plan)
        return { statement: this.#engine.prepare(sql), rowBound, reliesOnLimit }
    }
    return undefined
  }
}
