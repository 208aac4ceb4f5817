import { codeOf, messageOf, NearsideError, ProtocolError } from '../errors.ts'
import { isGatewayFailure } from './origin.ts'

/** The origin gave no answer, and nothing was written. A replica may answer instead. */
export class OriginUnavailable extends NearsideError {
  constructor(cause: string, code = 'ORIGIN_UNAVAILABLE', status = 503) {
    super(code, status, `The origin is unavailable: ${cause}`)
  }
}

/** A write may or may not have been committed. It is never sent again. */
export class OutcomeUnknown extends NearsideError {
  constructor(cause: string, status = 502) {
    const message = `The outcome is unknown: the origin may have committed this write (${cause})`
    super('OUTCOME_UNKNOWN', status, message)
  }
}

/** The origin no longer has the stream, and ran nothing. */
export class StreamExpired extends NearsideError {
  constructor(message = 'The stream has expired due to inactivity') {
    super('STREAM_EXPIRED', 400, message)
  }
}

const NEVER_SENT = /^(ECONNREFUSED|ConnectionRefused|FailedToOpenSocket|ENOTFOUND|EAI_AGAIN)$|CERT/
/** sqld answers these with a 500 on a cursor, before it runs anything. */
const UNPARSED = /SQL string (could not be parsed|contains more than one|does not contain any)/
const LONGEST_QUOTE = 500

export function networkFailure(error: unknown, writes: boolean): NearsideError {
  if (error instanceof NearsideError) return error
  const cause = codeOf(error) || messageOf(error)
  return writes && !NEVER_SENT.test(cause)
    ? new OutcomeUnknown(cause)
    : new OriginUnavailable(cause)
}

/** What a status other than 200 means for the caller. */
export function statusFailure(
  status: number,
  body: string,
  { writes, hadBaton }: { writes: boolean; hadBaton: boolean },
): NearsideError {
  const { message, code } = parseFailure(body, status)
  if (status === 401) {
    return new OriginUnavailable("it refused this node's token", 'ORIGIN_AUTH_FAILED', 502)
  }
  if (hadBaton && (status === 404 || code === 'STREAM_EXPIRED' || /invalid baton/.test(message))) {
    return new StreamExpired()
  }
  if (status === 400) return new ProtocolError(message, code)
  if (status === 403) return new NearsideError(code ?? 'FORBIDDEN', 403, message)
  if (status === 404) return new NearsideError(code ?? 'DATABASE_NOT_FOUND', 404, message)
  if (status === 429) return new OriginUnavailable(message, 'ORIGIN_BUSY', 429)
  if (status < 400) return new OriginUnavailable(`it answered ${status}: check TURSO_DATABASE_URL`)
  if (UNPARSED.test(message)) return new NearsideError('SQL_PARSE_ERROR', 400, message)
  const gateway = isGatewayFailure(status)
  if (writes && (status >= 500 || status === 408)) {
    return new OutcomeUnknown(message, gateway ? 502 : status)
  }
  return gateway
    ? new OriginUnavailable(message)
    : new NearsideError(code ?? 'ORIGIN_ERROR', status, message)
}

function parseFailure(body: string, status: number): { message: string; code?: string } {
  try {
    const { message, error, code } = JSON.parse(body)
    const text = message ?? error
    if (typeof text === 'string')
      return { message: text, code: typeof code === 'string' ? code : undefined }
  } catch {
    // Protocol errors are plain text.
  }
  const isPage = body.trim() === '' || body.trimStart().startsWith('<')
  return { message: isPage ? `it answered ${status}` : body.slice(0, LONGEST_QUOTE) }
}
