import { messageOf, UsageError } from '../errors.ts'
import type { Mode } from '../tools/shell/formats.ts'
import { Interpreter } from '../tools/shell/interpreter.ts'
import { inputSource, type Source, textSource } from '../tools/shell/source.ts'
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
      return await runScript(interpreter, sql === undefined ? inputSource() : textSource(sql))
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
async function runScript(interpreter: Interpreter, source: Source): Promise<void> {
  await interpreter.runScript(source).catch((error) => {
    throw new UsageError(printable(messageOf(error)))
  })
  if (interpreter.connection.inTransaction)
    throw new UsageError('The input ended inside a transaction, which was rolled back.')
}
