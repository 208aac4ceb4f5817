import { csvText, jsonText, plainText } from '../../hrana/row-text.ts'
import type { Value } from '../../hrana/types.ts'

/** Values as they are stored, and as files. The console's page imports this file too. */

/** A Hrana value, or one of those that Hrana's JSON cannot carry. */
export type Cell =
  | Value
  /** Text that is not UTF-8. `value` has a replacement character for each bad sequence. */
  | { type: 'text'; value: string; base64: string }
  /** An infinity. Its `sign` is missing if only the origin's JSON has told of it. */
  | { type: 'float'; value: null; sign?: '+' | '-' }
  | { type: 'float'; value: 0; sign: '-' }

export interface FileFormat {
  type: string
  start(columns: string[]): string
  rows(columns: string[], rows: Cell[][]): string
  /** Stands between two groups of rows. */
  separator: string
  end: string
}

/** A cell as a value that a format can write. `infinity` is its spelling of one with a known sign. */
function writable(cell: Cell, infinity: string): Value {
  if (cell.type === 'text' && 'base64' in cell) return { type: 'blob', base64: cell.base64 }
  if (!('sign' in cell)) return cell as Value
  if (cell.value === 0) return { type: 'float', value: -0 }
  return { type: 'integer', value: cell.sign === '-' ? `-${infinity}` : infinity }
}

export function cellText(cell: Cell): string {
  return plainText(writable(cell, 'Inf'))
}

const allWritable = (rows: Cell[][], infinity: string): Value[][] =>
  rows.map((row) => row.map((cell) => writable(cell, infinity)))

export const FORMATS = {
  csv: {
    type: 'text/csv; charset=utf-8',
    // Without the byte order mark, Excel does not read the file as UTF-8.
    start: (columns) => `\ufeff${csvText(columns, [])}`,
    rows: (_, rows) => csvText(undefined, allWritable(rows, 'Inf')),
    separator: '',
    end: '',
  },
  json: {
    type: 'application/json',
    start: () => '[',
    // SQLite's own JSON spells an infinity as a number that is too large.
    rows: (columns, rows) => jsonText(columns, allWritable(rows, '9e999')).slice(1, -2),
    separator: ',\n',
    end: ']\n',
  },
} satisfies Record<string, FileFormat>

export type FormatName = keyof typeof FORMATS
