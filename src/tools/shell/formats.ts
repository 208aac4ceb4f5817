import { floatJson } from '../../hrana/encode.ts'
import type { StmtResult, Value } from '../../hrana/types.ts'
import { textTable } from '../text-table.ts'

export const MODES = ['table', 'csv', 'json'] as const
export type Mode = (typeof MODES)[number]

function plain(cell: Value): string {
  if (cell.type === 'null') return 'NULL'
  if (cell.type === 'blob') return `x'${Buffer.from(cell.base64, 'base64').toString('hex')}'`
  if (cell.type === 'float') return cell.value === null ? 'Inf' : floatJson(cell.value)
  return cell.value
}

/**
 * One CSV field. NULL is an empty field and empty text a quoted one. Text that a spreadsheet would
 * run gets a `'`.
 */
function csvField(cell: Value): string {
  if (cell.type !== 'text') return cell.type === 'null' ? '' : plain(cell)
  const isFormula = /^[=+\-@\t\r]/.test(cell.value) && !/^[+-]?[\d.]+$/.test(cell.value)
  const text = isFormula ? `'${cell.value}` : cell.value
  return text === '' || /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text
}

function jsonValue(cell: Value): string {
  if (cell.type === 'text') return JSON.stringify(cell.value)
  if (cell.type === 'blob') return JSON.stringify({ base64: cell.base64 })
  return cell.type === 'null' || cell.value === null ? 'null' : plain(cell)
}

export function formatResult({ cols, rows }: StmtResult, mode: Mode): string {
  const names = cols.map(({ name }) => name ?? '')
  if (names.length === 0) return ''
  if (mode === 'table')
    return textTable(
      names,
      rows.map((row) => row.map(plain)),
    )
  if (mode === 'csv') {
    const heading = names.map((value): Value => ({ type: 'text', value }))
    return [heading, ...rows].map((row) => `${row.map(csvField)}\n`).join('')
  }
  // Two columns of one name would be one key.
  const keys = names.map((name, at) =>
    JSON.stringify(names.indexOf(name) === at ? name : `${name}:${at + 1}`),
  )
  return `[${rows.map((row) => `{${row.map((cell, at) => `${keys[at]}:${jsonValue(cell)}`)}}`).join(',\n')}]\n`
}
