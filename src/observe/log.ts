import pino from 'pino'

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
  return pino(
    {
      level,
      base: { region },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      hooks: {
        streamWrite: (line) =>
          hidden.reduce((text, each) => text.replaceAll(each, '[hidden]'), line),
      },
    },
    process.stdout,
  )
}
