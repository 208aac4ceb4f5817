import { isUtf8 } from 'node:buffer'
import { codeOf } from '../../errors.ts'
import type { Packing } from '../../ipc/messages.ts'
import { isPlannedAlike } from '../as-written.ts'
import type { Cell, Engine, EngineStatement } from '../engine.ts'
import { NotLocal } from '../failure.ts'
import { output } from '../output.ts'
import { type PackedColumn, packedSql } from './sql.ts'
import { type Framing, mostUnpacked, UNEXPECTED_FLOAT, unpack } from './unpack.ts'

/** A query is worth packing once it has given this many rows, in cells this small. */
const WORTH = { rows: 200, bytesPerCell: 256 }
const LEAST_ROW_BOUND = 256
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

/** The fast way to run one query, and the choice of when to try it. It gives the same values or none. */
export class PackedRows {
  static mode: Packing = 'auto'
  readonly #engine: Engine
  readonly #query: string
  readonly #columns: PackedColumn[]
  #prepared: { statement: EngineStatement; rowBound: number } | undefined
  #seen = { rows: 0, chars: 0, mostRows: 0 }
  /** How many runs go the general way before it is tried again, and how many will after the next failure. */
  #pause = { left: 0, next: 1 }

  constructor(engine: Engine, query: string, columns: PackedColumn[]) {
    this.#engine = engine
    this.#query = query
    this.#columns = columns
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
    const prepared = this.#prepare()
    if (!prepared) return undefined
    const [count, blob] = prepared.statement.only(args) as [bigint, Uint8Array | null]
    const rows = Number(count)
    if (rows === 0) return { text: '', rows, bytes: 0 }
    if (rows >= prepared.rowBound || !blob || blob.length > mostBytes || !isUtf8(blob))
      return undefined
    const start = output.makeRoom(mostUnpacked(blob.length, rows, this.#columns.length))
    const end = unpack(blob, rows, this.#columns, framing, output, start)
    if (end === UNEXPECTED_FLOAT) {
      for (const column of this.#columns)
        column.mayHoldFloats ||= MAY_BE_FLOAT.includes(column.affinity)
      this.#prepared = undefined
    }
    if (end < 0 || end - start > mostBytes) return undefined
    return { text: output.keep(end), rows, bytes: end - start }
  }

  #prepare(): { statement: EngineStatement; rowBound: number } | undefined {
    const { mostRows } = this.#seen
    if (this.#prepared && mostRows < this.#prepared.rowBound) return this.#prepared
    const rows = Math.max(2 * mostRows, LEAST_ROW_BOUND)
    const sql = packedSql(this.#query, this.#columns, rows, MOST_PACKED_BYTES)
    if (isPlannedAlike(this.#engine, this.#query, sql))
      this.#prepared = { statement: this.#engine.prepare(sql), rowBound: rows }
    else [this.#prepared, this.#pause.left] = [undefined, Number.POSITIVE_INFINITY]
    return this.#prepared
  }
}
