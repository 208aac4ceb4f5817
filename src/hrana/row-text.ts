import { floatJson } from './float.ts'
import type { Value } from './types.ts'

/** Rows as text for people and for their files. The shell and the console's page both use it. */

function hexOf(base64: string): string {
  return Array.from(atob(base64), (byte) => byte.charCodeAt(0).toString(16).padStart(2, '0')).join(
    '',
  )
}

export function plainText(cell: Value): string {
  if (cell.type === 'null') return 'NULL'
  if (cell.type === 'blob') return `x'${hexOf(cell.base64)}'`
  if (cell.type === 'float') return cell.value === null ? 'Inf' : floatJson(cell.value)
  return cell.value
}

/** NULL is an empty field and empty text a quoted one. Text that a spreadsheet would run gets a `'`. */
function csvField(cell: Value): string {
  if (cell.type !== 'text') return cell.type === 'null' ? '' : plainText(cell)
  const isFormula = /^[=+\-@\t\r]/.test(cell.value) && !/^[+-]?[\d.]+$/.test(cell.value)
  const text = isFormula ? `'${cell.value}` : cell.value
  return text === '' || /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text
}

export function csvText(names: string[] | undefined, rows: Value[][]): string {
  const heading = names ? [names.map((value): Value => ({ type: 'text', value }))] : []
  return [...heading, ...rows].map((row) => `${row.map(csvField)}\n`).join('')
}

function jsonValue(cell: Value): string {
  if (cell.type === 'text') return JSON.stringify(cell.value)
  if (cell.type === 'blob') return JSON.stringify({ base64: cell.base64 })
  return cell.type === 'null' || cell.value === null ? 'null' : plainText(cell)
}

/** An array of objects, in which integers keep all their digits. */
export function jsonText(names: string[], rows: Value[][]): string {
  // Two columns of one name would be one key.
  const keys = names.map((name, at) =>
    JSON.stringify(names.indexOf(name) === at ? name : `${name}:${at + 1}`),
  )
  return `[${rows.map((row) => `{${row.map((cell, at) => `${keys[at]}:${jsonValue(cell)}`)}}`).join(',\n')}]\n`
}
