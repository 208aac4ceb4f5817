import type { Caller } from '../access/caller.ts'
import type { Database } from '../database/database.ts'
import { ProtocolError } from '../errors.ts'
import type { Visit } from '../stream/context.ts'
import { clientAddress } from './address.ts'
import { admit, bearerToken, permissionOn } from './authentication.ts'
import { readBody } from './body.ts'
import { BOOKMARK_HEADER, isFromBrowser } from './bookmark-cookie.ts'
import { corsHeaders } from './cors.ts'
import { type Handled, record } from './record.ts'
import { errorReply, type Reply, toResponse } from './responses.ts'
import { chooseDatabase, namedBy } from './selection.ts'
import type { Parts, RouteContext } from './services.ts'

/** One HTTP request to a database, from a caller that may at least read it. */
export interface Call {
  readonly parts: Parts
  readonly request: Request
  readonly caller: Caller
  readonly database: Database
  readonly visit: Visit
  body(): Promise<Uint8Array>
  /** Throws if the token has expired or been revoked since the request began. */
  checkToken(): void
}

export type CallHandler = (call: Call, c: RouteContext) => Promise<Reply>

export function isStrong(headers: Headers): boolean {
  const consistency = headers.get('x-nearside-consistency')
  if (!consistency) return false
  if (consistency.toLowerCase() === 'strong') return true
  throw new ProtocolError('x-nearside-consistency must be "strong" or left out', 'HEADER_INVALID')
}

/**
 * Makes a route of a handler: lets the caller in, opens its database, and adds Nearside's headers to
 * whatever comes of it. One function instead of a chain of middleware, because reads pass here.
 */
export function databaseRoute(
  parts: Parts,
  path: string,
  handler: CallHandler,
): (c: RouteContext) => Promise<Response> {
  const { settings, databases, cookies } = parts
  const inPath = path.includes(':database')
  return async (c) => {
    const request = c.req.raw
    const address = (): string => clientAddress(c, settings.access)
    const handled: Handled = { path, began: performance.now(), address }
    const headers = corsHeaders(request)
    let bookmark = request.headers.get(BOOKMARK_HEADER) ?? undefined
    let database: Database | undefined
    let reply: Reply
    try {
      const admitted = admit(parts, bearerToken(request.headers), address)
      const caller = admitted instanceof Promise ? await admitted : admitted
      handled.caller = caller
      const name = chooseDatabase(namedBy(c, inPath, parts), caller, parts)
      handled.database = name
      const permission = permissionOn(caller, name)
      if (request.headers.has('cookie')) bookmark ??= await cookies.read(c, name)
      const abandoned = (): boolean => request.signal.aborted
      const visit: Visit = {
        permission,
        strong: isStrong(request.headers),
        bookmark,
        abandoned,
        route: 'local',
      }
      const acquired = databases.acquire(name)
      database = acquired instanceof Promise ? await acquired : acquired
      handled.visit = visit
      const checkToken = (): void => void parts.gate.check(caller)
      const body = (): Promise<Uint8Array> =>
        readBody(request, settings.limits.bodyBytes, checkToken)
      reply = await handler({ parts, request, caller, database, visit, body, checkToken }, c)
    } catch (error) {
      handled.error = error
      reply = errorReply(error)
    }
    database?.release()
    Object.assign(headers, reply.headers)
    headers['x-nearside-region'] = settings.region
    const { visit } = handled
    if (database && visit) {
      const { age, bookmarks } = database.replica
      const issued = visit.bookmark || bookmarks.start
      headers['x-nearside-route'] = visit.route
      headers[BOOKMARK_HEADER] = issued
      if (age !== undefined) headers['x-nearside-age'] = age.toFixed(3)
      // Signing would slow the local reads of servers, which keep no cookies.
      if (issued !== bookmark && (visit.route !== 'local' || isFromBrowser(request))) {
        headers['set-cookie'] = await cookies.write(c, database.name, issued)
      }
    }
    record(parts, handled, reply.status)
    return toResponse(reply, headers)
  }
}
