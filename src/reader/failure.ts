import { codeOf, messageOf } from '../errors.ts'
import type { HranaError } from '../hrana/types.ts'
import type { Fallback } from '../ipc/messages.ts'

/** A statement failed, with the code that sqld would give. */
export class StatementError extends Error {
  readonly code: string

  constructor(code: string, message: string) {
    super(message)
    this.code = code
  }
}

/** The job has no local answer at all. */
export class NotLocal extends Error {
  readonly fallback: Fallback

  constructor(fallback: Fallback) {
    super(fallback)
    this.fallback = fallback
  }
}

const DAMAGE = /^SQLITE_(CORRUPT|NOTADB|CANTOPEN|IOERR_SHORT_READ)$/
const SYNTAX = /syntax error$|^incomplete input$|^unrecognized token/
/** Matches the usual errors for which SQLite knows a place in the text. */
const PLACED = /^(no such (column|function)|ambiguous column|wrong number of arguments|misuse of)/

/**
 * Whether sqld would refuse the whole request for this error, before it runs any step of a batch.
 */
export function failsWholeRequest({ code }: HranaError): boolean {
  return ['SQL_PARSE_ERROR', 'SQL_NO_STATEMENT', 'SQL_MANY_STATEMENTS'].includes(code)
}

export function isDamage(error: unknown): boolean {
  return DAMAGE.test(codeOf(error))
}

/** The error in sqld's form. Throws `NotLocal` for one that is no fault of the statement's. */
export function asOriginError(error: unknown): HranaError {
  if (error instanceof NotLocal) throw error
  if (isDamage(error)) throw new NotLocal('damaged')
  const message = messageOf(error)
  if (error instanceof StatementError) return { message, code: error.code }
  if (SYNTAX.test(message)) {
    return { message: `SQL string could not be parsed: ${message}`, code: 'SQL_PARSE_ERROR' }
  }
  if (PLACED.test(message))
    return { message: `SQL input error: ${message}`, code: 'SQL_INPUT_ERROR' }
  const primary = /^SQLITE_[A-Z]+/.exec(codeOf(error))?.[0] ?? 'SQLITE_ERROR'
  const code = primary === 'SQLITE_ERROR' ? 'SQLITE_UNKNOWN' : primary
  return { message: `SQLite error: ${message}`, code }
}
