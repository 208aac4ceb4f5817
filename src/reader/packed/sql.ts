import type { EngineColumn } from '../engine.ts'
import { type CellEncoding, RESULT, unflattened, withResult } from '../wrapper.ts'

/**
 * The query that packs a whole result into one blob. Crossing into JavaScript costs more for each cell
 * than the query does. Each row is a JSON array, and its cells are:
 *
 * | Value                      | In most columns | In a column that may hold floats    |
 * |----------------------------|-----------------|-------------------------------------|
 * | NULL, text                 | itself          | itself                              |
 * | blob                       | `["<hex>"]`     | `["<hex>"]`                         |
 * | integer                    | itself          | `[n]`                               |
 * | float `n / 1e6`            | not expected    | `n`                                 |
 * | other float, 2^-10 to 2^17 | not expected    | it × 2^63 / its band's top + band   |
 * | larger float               | not expected    | `[whole part, fraction × 2^62]`     |
 * | smaller float              | not expected    | that pair for it × 2^62, and then 0 |
 *
 * SQLite prints only 15 digits of a float. These forms use exact arithmetic alone.
 */

export const DECIMAL_SCALE = 1e6
export const FRACTION_SCALE = 2 ** 62
const SCALE = `${BigInt(FRACTION_SCALE)}.0`
const SMALLEST_EXACT = 2 ** -10
/**
 * Band 1, 2 and 3 each span a factor of 2^9, up to these sizes. Scaled, a float in one lies between 2^54
 * and 2^63, and so is a multiple of 4, which leaves two bits for the band's number. A top itself is
 * always written as a decimal.
 */
export const BAND_TOPS = { 1: 2 ** -1, 2: 2 ** 8, 3: 2 ** 17 } as const
export type Band = keyof typeof BAND_TOPS
/** Well within SQLite's limit on a function's arguments. */
const COLUMNS_PER_ARRAY = 50

export interface PackedColumn {
  /** By SQLite's rules, for a column of a table. `rowid` holds nothing but integers and NULL. */
  readonly affinity: 'rowid' | 'integer' | 'text' | 'real' | 'numeric' | 'none'
  mayHoldFloats: boolean
}

function affinityOf(declared: string): PackedColumn['affinity'] {
  if (/INT/i.test(declared)) return 'integer'
  if (/CHAR|CLOB|TEXT/i.test(declared)) return 'text'
  // ANY has no affinity in a strict table.
  if (/BLOB|^(ANY)?$/i.test(declared)) return 'none'
  return /REAL|FLOA|DOUB/i.test(declared) ? 'real' : 'numeric'
}

export function packedColumn({ type }: EngineColumn, encoding: CellEncoding): PackedColumn {
  const affinity =
    encoding === 'bare' ? 'rowid' : affinityOf(encoding === 'tagged' ? '' : (type ?? ''))
  return { affinity, mayHoldFloats: affinity === 'real' }
}

function pairOf(float: string): string {
  const whole = `CAST(${float} AS INT)`
  return `${whole},CAST((${float}-${whole})*${SCALE} AS INT)`
}

function inBand(float: string, band: Band): string {
  // SQLite reads only 19 digits of a number.
  const scale = `(4.0*(1<<${61 - Math.log2(BAND_TOPS[band])}))`
  return `CAST(${float}*${scale} AS INT)+${band}`
}

function cellOf({ affinity, mayHoldFloats }: PackedColumn, at: number): string {
  const cell = `c${at}`
  if (affinity === 'rowid') return cell
  // Blobs sort after all else, and the plus keeps the column's affinity out of a comparison.
  const others = `WHEN +${cell}>=x'' THEN json_array(hex(${cell})) ELSE ${cell} END`
  if (!mayHoldFloats) return `CASE ${others}`
  const integer =
    affinity === 'real' ? '' : `WHEN typeof(${cell})='integer' THEN json_array(${cell})`
  const scaled = `CAST(${cell}*${DECIMAL_SCALE}.0 AS INT)`
  // SQL cannot tell -0.0 from 0.0. A column with an affinity stores both as 0.
  const signed = affinity === 'none' ? `AND ${cell}<>0` : ''
  const within = (size: number): string => `+${cell} BETWEEN -${size} AND ${size}`
  return `CASE ${integer} WHEN ${scaled}/${DECIMAL_SCALE}.0=+${cell} ${signed} THEN ${scaled}
    WHEN ${within(BAND_TOPS[2])} THEN CASE
      WHEN NOT ${within(BAND_TOPS[1])} THEN ${inBand(cell, 2)}
      WHEN NOT ${within(SMALLEST_EXACT)} THEN ${inBand(cell, 1)}
      ELSE json_array(${pairOf(`(${cell}*${SCALE})`)},0) END
    WHEN ${within(BAND_TOPS[3])} THEN ${inBand(cell, 3)}
    WHEN +${cell} COLLATE BINARY<'' THEN json_array(${pairOf(cell)}) ${others}`
}

/** A query, and how its rows get to be packed. */
export interface PackedSource {
  query: string
  /** Where its own LIMIT begins, if that keeps it to few enough rows. Else it is cut at `mostRows`. */
  limitAt: number | undefined
  mostRows: number
  /**
   * Whether each row is packed inside the query's own loop. SQLite copies a subquery's text each time it
   * is named, and this way copies only the packed row. It is for columns that may be read twice.
   */
  isInLoop: boolean
}

/** The packed row, and the table to select it from. */
function rowsOf(
  { query, limitAt, mostRows, isInLoop }: PackedSource,
  columns: PackedColumn[],
): { prefix: string; row: string; from: string } {
  const cells = columns.map(cellOf)
  const arrays: string[] = []
  while (cells.length > 0) arrays.push(`json_array(${cells.splice(0, COLUMNS_PER_ARRAY)})`)
  const row = arrays.join('||')
  // The planner would choose another plan for a limit that it can read.
  const cut = `0+${mostRows}`
  if (!isInLoop) {
    // A query with a LIMIT is never flattened into an aggregate.
    const from = limitAt === undefined ? unflattened(cut) : RESULT
    return { prefix: withResult(query, columns.length), row, from }
  }
  const limit = limitAt === undefined ? `LIMIT ${cut}` : query.slice(limitAt)
  const from = `(SELECT ${row} r FROM ${RESULT} ${limit})`
  return { prefix: withResult(query.slice(0, limitAt), columns.length), row: 'r', from }
}

/** Gives one row: the number of rows, and the blob, which is NULL past `mostBytes`. */
export function packedSql(
  source: PackedSource,
  columns: PackedColumn[],
  mostBytes: number,
): string {
  const { prefix, row, from } = rowsOf(source, columns)
  const rows = `group_concat(${row},'')`
  // The blanks let text be read four bytes at a time.
  const blob = `CASE WHEN octet_length(${rows})<=${mostBytes} THEN CAST(${rows}||'    ' AS BLOB) END`
  return `${prefix} SELECT count(*) c, ${blob} c FROM ${from}`
}
