import { NearsideError, toHranaError } from '../errors.ts'
import type { Log } from '../observe/log.ts'

/** Clients read an error's body only if its type is exactly this, with no charset. */
export const JSON_TYPE = 'application/json'

export interface Reply {
  status?: number
  type: string
  body: string | Uint8Array | ReadableStream | null
  headers?: Record<string, string>
}

export function jsonReply(value: unknown, status = 200): Reply {
  return { status, type: JSON_TYPE, body: JSON.stringify(value) }
}

/** `@libsql/client` shows `message`. Clients written against sqld look for `error`. */
export function errorReply(error: unknown, log: Log): Reply {
  const known = error instanceof NearsideError
  if (!known) log.error({ err: error }, 'A request failed unexpectedly')
  const { message, code } = toHranaError(error)
  return jsonReply({ error: message, message, code }, known ? error.status : 500)
}

export function toResponse({ status, type, body, headers }: Reply): Response {
  return new Response(body, { status, headers: { 'content-type': type, ...headers } })
}
