import { isComplete, splitStatements, textOf } from '../../sql/split.ts'
import { print } from '../print.ts'
import { ask, type Target } from '../target.ts'
import { printable } from '../text-table.ts'
import { ShellConnection } from './connection.ts'
import { formatResult, MODES, type Mode } from './formats.ts'

const HELP = `.tables [PATTERN]     list tables and views
.schema [PATTERN]     show their definitions
.dump                 print the database as SQL
.mode table|csv|json  how rows are printed
.timer on|off         route and time after each statement
.quit                 leave
SQL runs when a line ends it with a semicolon. Ctrl-C drops the statement.
`

/** Takes lines, and runs what they complete. A line that fails throws. */
export class Interpreter {
  readonly connection: ShellConnection
  /** SQL that has not been ended yet. */
  pending = ''
  hasQuit = false
  readonly #target: Target
  #mode: Mode
  #timer: boolean

  constructor(target: Target, mode: Mode, timer: boolean) {
    this.connection = new ShellConnection(target)
    this.#target = target
    this.#mode = mode
    this.#timer = timer
  }

  async feed(line: string, signal?: AbortSignal): Promise<void> {
    if (this.pending === '' && line.trimStart().startsWith('.'))
      return this.#command(line.trim(), signal)
    this.pending += `${line}\n`
    // Only these can end a statement or a comment, so a long one is not read again at every line.
    const mayEnd =
      line.includes(';') || line.includes('*/') || this.pending.length === line.length + 1
    if (mayEnd && isComplete(this.pending)) await this.flush(signal)
  }

  async flush(signal?: AbortSignal): Promise<void> {
    const sql = this.pending
    this.pending = ''
    for (const tokens of splitStatements(sql)) {
      const { result, route, ms } = await this.connection.execute(textOf(sql, tokens), [], signal)
      await print(formatResult(result, this.#mode))
      const count =
        result.cols.length > 0
          ? `${result.rows.length} ${result.rows.length === 1 ? 'row' : 'rows'}`
          : `${result.affected_row_count} changed`
      if (this.#timer) process.stderr.write(`${count}, ${route ?? 'direct'}, ${ms.toFixed(1)} ms\n`)
    }
  }

  async #command(line: string, signal?: AbortSignal): Promise<void> {
    const [name, argument] = line.replace(/;$/, '').split(/\s+/)
    const listed = async (column: string, where: string): Promise<string[]> => {
      const sql = `SELECT ${column} FROM sqlite_schema WHERE ${where} AND tbl_name LIKE ? AND name NOT LIKE 'sqlite\\_%' ESCAPE '\\' ORDER BY tbl_name, type <> 'table', name`
      const { result } = await this.connection.execute(sql, [argument ?? '%'], signal)
      return result.rows.map(([cell]) => (cell?.type === 'text' ? cell.value : ''))
    }
    const mode = MODES.find((each) => each === argument)
    if (name === '.tables') {
      await print(
        (await listed('name', "type IN ('table', 'view')"))
          .map((table) => `${printable(table)}\n`)
          .join(''),
      )
    } else if (name === '.schema') {
      await print(
        (await listed('sql', 'sql NOT NULL'))
          .map((sql) => `${sql.replace(/[^\r\n\t]+/g, printable)};\n`)
          .join(''),
      )
    } else if (name === '.dump') {
      for await (const chunk of (await ask(this.#target, '/dump', { signal })).body ?? [])
        await print(chunk)
    } else if (name === '.mode' && mode) {
      this.#mode = mode
    } else if (name === '.timer' && (argument === 'on' || argument === 'off')) {
      this.#timer = argument === 'on'
    } else if (name === '.quit' || name === '.exit') {
      this.hasQuit = true
    } else if (name === '.help') {
      await print(HELP)
    } else {
      throw new Error(`${line} is not understood. Try .help`)
    }
  }
}
