import { decodeTextFile } from '../config/text-file.ts'
import { messageOf, UsageError } from '../errors.ts'
import type { Mode } from '../tools/shell/formats.ts'
import { Interpreter } from '../tools/shell/interpreter.ts'
import { runInteractive } from '../tools/shell/terminal.ts'
import { databaseTarget, type TargetOptions } from '../tools/target.ts'
import { printable } from '../tools/text-table.ts'

export async function shell(
  sql: string | undefined,
  options: TargetOptions & { mode: Mode; timer?: boolean },
): Promise<void> {
  const target = databaseTarget(options)
  const interactive = sql === undefined && process.stdin.isTTY === true
  const interpreter = new Interpreter(target, options.mode, options.timer ?? interactive)
  // End quietly when the reader of the output has gone, as with `| head`.
  process.stdout.on('error', () => process.exit())
  try {
    if (!interactive)
      return await runScript(
        interpreter,
        sql ?? decodeTextFile(await Bun.stdin.bytes(), 'The input', 'kept'),
      )
    await interpreter.connection.execute('SELECT 1').catch((error) => {
      throw new UsageError(messageOf(error))
    })
    console.log(`Connected to ${target.url}. Type .help for help.`)
    await runInteractive(interpreter)
    if (interpreter.connection.inTransaction) console.error('The open transaction was rolled back.')
  } finally {
    await interpreter.connection.close()
  }
}

/** Runs a script from a file or a pipe, up to its first error. */
async function runScript(interpreter: Interpreter, script: string): Promise<void> {
  let start = 1
  try {
    for (const [index, line] of script.split('\n').entries()) {
      if (!interpreter.pending) start = index + 1
      await interpreter.feed(line)
      if (interpreter.hasQuit) break
    }
    await interpreter.flush()
  } catch (error) {
    throw new UsageError(`Error near line ${start}: ${printable(messageOf(error))}`)
  }
  if (interpreter.connection.inTransaction)
    throw new UsageError('The input ended inside a transaction, which was rolled back.')
}
