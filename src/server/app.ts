import { Hono } from 'hono'
import { NearsideError } from '../errors.ts'
import { VERSION } from '../version.ts'
import { databaseRoute } from './call.ts'
import { corsHeaders, preflight } from './cors.ts'
import { DATABASE_ROUTES } from './database-routes.ts'
import type { Env, Parts, RouteContext } from './parts.ts'
import { errorReply, jsonReply, type Reply, toResponse } from './responses.ts'
import { upgrade } from './socket/upgrade.ts'

export function createApp(parts: Parts): Hono<Env> {
  const { settings, log, database } = parts
  const app = new Hono<Env>()
  const open = (path: string, answer: () => Reply): void => {
    const own = { 'x-nearside-region': settings.region, 'cache-control': 'no-store' }
    app.get(path, (c) => toResponse(answer(), { ...corsHeaders(c.req.raw), ...own }))
  }
  const refuse = (error: unknown, c: RouteContext): Response =>
    toResponse(errorReply(error, log), corsHeaders(c.req.raw))

  app.options('*', preflight)
  open('/health', () =>
    database.isHealthy ? jsonReply({ status: 'ok' }) : jsonReply({ status: 'unavailable' }, 503),
  )
  open('/ready', () => {
    const { isReady, obstacle } = database.replica
    return isReady ? jsonReply({ status: 'ok' }) : jsonReply({ status: obstacle }, 503)
  })
  open('/version', () =>
    jsonReply({ version: VERSION, protocol: 'hrana3', region: settings.region }),
  )

  for (const name of ['v1', 'v2', 'v3', 'v3-protobuf']) {
    open(`/${name}`, () => ({ type: 'text/plain', body: `Hrana over HTTP, ${name}` }))
  }
  app.get('/', (c) => upgrade(parts, c))
  for (const [method, path, handler] of DATABASE_ROUTES)
    app.on(method, path, databaseRoute(parts, handler))

  app.notFound((c) => {
    const message = `There is no route ${c.req.method} ${c.req.path.slice(0, 200)}`
    return refuse(new NearsideError('NOT_FOUND', 404, message), c)
  })
  app.onError(refuse)
  return app
}
