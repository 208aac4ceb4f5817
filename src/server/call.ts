import type { Caller } from '../access/gate.ts'
import type { Database } from '../database/database.ts'
import { ProtocolError } from '../errors.ts'
import type { Visit } from '../stream/visit.ts'
import { readBody } from './body.ts'
import { BOOKMARK_HEADER, isFromBrowser } from './bookmark-cookie.ts'
import { corsHeaders } from './cors.ts'
import type { Parts, RouteContext } from './parts.ts'
import { errorReply, type Reply, toResponse } from './responses.ts'

/** One HTTP request to a database, from a caller that has been let in. */
export interface Call {
  readonly parts: Parts
  readonly request: Request
  readonly caller: Caller
  readonly database: Database
  readonly visit: Visit
  body(): Promise<Uint8Array>
}

export type CallHandler = (call: Call, c: RouteContext) => Promise<Reply>

/** sqld takes either header. A scheme other than Bearer counts as a wrong token. */
export function bearerToken(headers: Headers): string | undefined {
  const header = headers.get('authorization') ?? headers.get('x-authorization')
  return header?.replace(/^bearer(\s+|$)/i, '')
}

export function isStrong(headers: Headers): boolean {
  const consistency = headers.get('x-nearside-consistency')
  if (!consistency) return false
  if (consistency.toLowerCase() === 'strong') return true
  throw new ProtocolError('x-nearside-consistency must be "strong" or left out', 'HEADER_INVALID')
}

export function logRequest(
  { settings, log }: Parts,
  path: string,
  status: number,
  visit: Visit | undefined,
  began: number,
): void {
  if (settings.quiet) return
  const ms = Math.round((performance.now() - began) * 100) / 100
  log.info({ path, status, route: visit?.route, reason: visit?.reason, ms }, 'request')
}

/**
 * Makes a route of a handler: lets the caller in, and adds Nearside's headers and the request log
 * to whatever comes of it. One function instead of a chain of middleware, because reads pass here.
 */
export function databaseRoute(
  parts: Parts,
  handler: CallHandler,
): (c: RouteContext) => Promise<Response> {
  const { settings, log, gate, database, cookies } = parts
  return async (c) => {
    const began = performance.now()
    const request = c.req.raw
    const headers = corsHeaders(request)
    let bookmark = request.headers.get(BOOKMARK_HEADER) ?? undefined
    let visit: Visit | undefined
    let reply: Reply
    try {
      const caller = gate.admit(bearerToken(request.headers))
      if (request.headers.has('cookie')) bookmark ??= await cookies.read(c)
      const abandoned = (): boolean => request.signal.aborted
      visit = { strong: isStrong(request.headers), bookmark, abandoned, route: 'local' }
      const body = (): Promise<Uint8Array> => readBody(request, settings.limits.bodyBytes)
      reply = await handler({ parts, request, caller, database, visit, body }, c)
    } catch (error) {
      reply = errorReply(error, log)
    }
    Object.assign(headers, reply.headers)
    headers['x-nearside-region'] = settings.region
    if (visit) {
      const { age, bookmarks } = database.replica
      const issued = visit.bookmark || bookmarks.start
      headers['x-nearside-route'] = visit.route
      headers[BOOKMARK_HEADER] = issued
      if (age !== undefined) headers['x-nearside-age'] = age.toFixed(3)
      // Signing would slow the local reads of servers, which keep no cookies.
      if (issued !== bookmark && (visit.route !== 'local' || isFromBrowser(request))) {
        headers['set-cookie'] = await cookies.write(c, issued)
      }
    }
    logRequest(parts, c.req.path, reply.status ?? 200, visit, began)
    return toResponse(reply, headers)
  }
}
