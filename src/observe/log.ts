import pino from 'pino'
import { problems } from './problems.ts'

export type Log = pino.Logger
export type LogLevel = pino.LevelWithSilent

export interface LogOptions {
  level: LogLevel
  region: string
  /**
   * Values to cut out of every line, in case an error from a library or from the origin quotes one.
   */
  secrets: string[]
}

/**
 * The shortest secret that is cut out. Shorter ones would also match ordinary words, and guard
 * nothing.
 */
const SHORTEST_SECRET = 6

/** JSON lines on standard output. Callers never pass SQL text, arguments or credentials. */
export function createLog({ level, region, secrets }: LogOptions): Log {
  const hidden = secrets
    .filter((secret) => secret.length >= SHORTEST_SECRET)
    .map((secret) => JSON.stringify(secret).slice(1, -1))
  const { values } = pino.levels
  const [least, warning] = [values[level] ?? Number.POSITIVE_INFINITY, values.warn as number]
  const log = pino(
    {
      // Warnings are counted whether or not they are written.
      level: least > warning ? 'warn' : level,
      base: { region },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      hooks: {
        logMethod(args, write, severity) {
          if (severity >= warning) problems.count(String(args.at(-1)))
          if (severity >= least) write.apply(this, args)
        },
        streamWrite: (line) =>
          hidden.reduce((text, each) => text.replaceAll(each, '[hidden]'), line),
      },
    },
    process.stdout,
  )
  problems.warn = (fields, message) => log.warn(fields, message)
  return log
}
