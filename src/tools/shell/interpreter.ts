import type { StmtResult } from '../../hrana/types.ts'
import { print } from '../print.ts'
import { Progress } from '../progress.ts'
import type { Target } from '../target.ts'
import { Batcher, ScriptError } from './batcher.ts'
import { commandIn, runCommand, type ShellState } from './commands.ts'
import { ShellConnection } from './connection.ts'
import { type Format, formatResult, type Mode } from './formats.ts'
import { PendingSql } from './pending-sql.ts'
import { fileSource, type Source } from './source.ts'

const DEEPEST_READ = 25
/** How long a pipe may be silent before what has come is run. */
const SILENCE_MS = 20

/** Takes lines, from a person or from a script, and runs what they complete. What fails throws. */
export class Interpreter implements ShellState {
  readonly target: Target
  readonly connection: ShellConnection
  readonly format: Format
  /** What has been typed of a statement. */
  readonly pending = new PendingSql()
  hasTimer: boolean
  hasQuit = false
  readonly #progress = new Progress()
  #depth = 0

  constructor(target: Target, mode: Mode, hasTimer: boolean) {
    this.target = target
    this.connection = new ShellConnection(target)
    this.format = { mode, hasHeaders: true }
    this.hasTimer = hasTimer
  }

  /** Takes a line that a person has typed. */
  async feed(line: string, signal?: AbortSignal): Promise<void> {
    const command = this.pending.text === '' && commandIn(line)
    if (command) return runCommand(this, command, signal)
    if (!this.pending.add(`${line}\n`)) return
    for (const { sql } of this.pending.take()) await this.#runAlone(sql, signal)
  }

  async read(path: string, signal?: AbortSignal): Promise<void> {
    if (this.#depth >= DEEPEST_READ)
      throw new Error(`${path} is read too deeply: does it read itself?`)
    const { hasTimer } = this
    // A terminal's timer would have every statement travel alone.
    const isTyped = this.#depth === 0
    if (isTyped) this.hasTimer = false
    try {
      await this.runScript(fileSource(path), signal)
    } finally {
      if (isTyped) this.hasTimer = hasTimer
    }
  }

  /** Runs a script up to its first error, for which it throws a `ScriptError`. */
  async runScript(source: Source, signal?: AbortSignal): Promise<void> {
    const batcher = new Batcher(this.connection, (result) => this.#show(result), signal)
    const pending = new PendingSql()
    let [number, start] = [0, 1]
    const place = (): string => `line ${start}${source.path ? ` of ${source.path}` : ''}`
    const alone = async (work: () => Promise<void>): Promise<void> => {
      await batcher.flush()
      this.#progress.clear()
      await work().catch((error) => {
        throw error instanceof ScriptError ? error : new ScriptError(place(), error)
      })
    }
    const takePending = async (): Promise<void> => {
      for (const statement of pending.take()) {
        if (this.hasTimer) await alone(() => this.#runAlone(statement.sql, signal))
        else await batcher.add({ ...statement, place: place() })
      }
    }
    this.#depth++
    try {
      while (!this.hasQuit) {
        const next = source.lines.next()
        if (source.totalBytes === undefined && !(await isSoon(next))) await batcher.flush()
        const { done, value: lines } = await next.catch(async (error) => {
          await batcher.flush()
          throw error
        })
        if (done) break
        for (const line of lines) {
          number++
          if (pending.text === '') start = number
          const command = pending.text === '' && commandIn(line)
          if (command) await alone(() => runCommand(this, command, signal))
          else if (pending.add(line)) await takePending()
          if (this.hasQuit) break
        }
        this.#progress.showBytes(
          `${batcher.count.toLocaleString('en-US')} statements`,
          source.readBytes,
          source.totalBytes,
        )
      }
      await takePending()
      await batcher.flush()
    } finally {
      this.#depth--
      this.#progress.clear()
      // A pipe's next read may never end, so this is not waited for.
      source.lines.return?.()
    }
  }

  async #runAlone(sql: string, signal?: AbortSignal): Promise<void> {
    const { result, route, ms } = await this.connection.execute(sql, [], signal)
    await this.#show(result)
    const count =
      result.cols.length > 0
        ? `${result.rows.length} ${result.rows.length === 1 ? 'row' : 'rows'}`
        : `${result.affected_row_count} changed`
    if (this.hasTimer) process.stderr.write(`${count}, ${route ?? 'direct'}, ${ms.toFixed(1)} ms\n`)
  }

  #show(result: StmtResult): Promise<void> {
    const { isTTY, columns } = process.stdout
    this.#progress.clear()
    return print(formatResult(result, this.format, isTTY ? columns || undefined : undefined))
  }
}

/** Whether a promise settles before a pipe counts as silent. */
function isSoon(work: Promise<unknown>): Promise<boolean> {
  return Promise.race([work.then(Boolean, Boolean), Bun.sleep(SILENCE_MS).then(() => false)])
}
