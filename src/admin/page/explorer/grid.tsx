import { type Child, memo } from 'hono/jsx/dom'
import { type Cell, cellText, FORMATS, type FormatName } from '../../sql/cells.ts'
import { Action, Scroller, type View } from '../parts.tsx'
import { state, update } from '../state.ts'
import type { Result } from '../types.ts'
import { counted } from '../words.ts'
import { type Source, save } from './run.ts'

/** Rows on the page, each value as it is stored. */

const SHOWN_CHARACTERS = 80
const ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t', '\0': '\\0' }
/** Characters that would not show, or would reorder the text around them. */
const INVISIBLE = /([\p{Cc}\u00ad\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ufeff])/u
/** A value with more pieces than this keeps its other invisible characters as they are. */
const MAX_PIECES = 2000

const isBadText = (cell: Cell): boolean => cell.type === 'text' && 'base64' in cell

/** The text, with a marked escape for each invisible character that is not `kept`. */
function visible(text: string, kept = ''): Child[] {
  const pieces = text.split(INVISIBLE, MAX_PIECES)
  const marked = pieces.map((piece, at) => {
    if (at % 2 === 0 || kept.includes(piece)) return piece
    return (
      <span class="escape">{ESCAPES[piece] ?? `\\u{${piece.charCodeAt(0).toString(16)}}`}</span>
    )
  })
  return [...marked, text.slice(pieces.join('').length)]
}

function describe(cell: Cell): string {
  if (cell.type === 'blob') return `blob, ${counted(atob(cell.base64).length, 'byte')}`
  if (isBadText(cell)) return 'text that is not UTF-8, as its bytes'
  return cell.type === 'text' ? `text, ${counted([...cell.value].length, 'character')}` : cell.type
}

function cellView(cell: Cell, column: string): View {
  // Only the start of a blob is decoded. Four characters of base64 are three bytes.
  const start =
    'base64' in cell ? { ...cell, base64: cell.base64.slice(0, SHOWN_CHARACTERS) } : cell
  const text = cellText(start)
  const isCut = text.length > SHOWN_CHARACTERS
  const shown = visible(text.slice(0, SHOWN_CHARACTERS).toWellFormed())
  const isPadded = cell.type === 'text' && /^$|^\s|\s$/.test(text)
  const value = (
    <span class={`value ${isBadText(cell) ? 'bad' : cell.type}${isPadded ? ' padded' : ''}`}>
      {shown}
    </span>
  )
  if (!isCut && !isBadText(cell) && !INVISIBLE.test(text)) return <td>{value}</td>
  return (
    <td>
      {value}{' '}
      <button
        type="button"
        class="open"
        aria-label={`Open ${column}`}
        onClick={() => update({ opened: { column, cell } })}
      >
        {isBadText(cell) ? 'not UTF-8' : '…'}
      </button>
    </td>
  )
}

/** The page is rendered every second, and a thousand rows only when they change. */
export const Grid = memo(
  ({ label, result: { columns, rows } }: { label: string; result: Result }): View => (
    <Scroller label={label} class="grid">
      <thead>
        <tr>
          {columns.map((column) => (
            <th>{column}</th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr>{row.map((cell, at) => cellView(cell, columns[at] ?? ''))}</tr>
        ))}
      </tbody>
    </Scroller>
  ),
)

function showModal(dialog: HTMLDialogElement | null): void {
  // The element is not in the page yet.
  queueMicrotask(() => dialog?.isConnected && dialog.showModal())
}

export function OpenedCell(): View {
  const { opened } = state
  const close = (): void => update({ opened: undefined })
  return (
    <div>
      {opened && (
        <dialog id="cell" ref={showModal} aria-label={opened.column} onClose={close}>
          <WholeCell {...opened} />
        </dialog>
      )}
    </div>
  )
}

const WholeCell = memo(
  ({ column, cell }: { column: string; cell: Cell }): View => (
    <form method="dialog">
      <p class="row">
        <strong>{column}</strong>
        <span class="quiet">{describe(cell)}</span>
        <button type="submit">Close</button>
      </p>
      <pre>{visible(cellText(cell), '\n\t')}</pre>
    </form>
  ),
)

export function Exports({ name, source }: { name: string; source: Source }): View {
  return (
    <span class="buttons">
      {(Object.keys(FORMATS) as FormatName[]).map((format) => (
        <Action
          label={format.toUpperCase()}
          about={`export of ${name}`}
          work={() => save(name, source, format)}
        />
      ))}
    </span>
  )
}
