import { Hono } from 'hono'
import { cors } from 'hono/cors'
import { NearsideError } from '../errors.ts'
import { VERSION } from '../version.ts'
import { databaseRoute } from './call.ts'
import type { Env, Parts } from './parts.ts'
import { pipelineHandler } from './pipeline.ts'
import { errorReply, jsonReply, type Reply, toResponse } from './responses.ts'

const PREFLIGHT_CACHE_SECONDS = 7200

export function createApp(parts: Parts): Hono<Env> {
  const { settings, log, database } = parts
  const app = new Hono<Env>()
  const open = (path: string, answer: () => Reply): void => {
    const headers = { 'x-nearside-region': settings.region, 'cache-control': 'no-store' }
    app.get(path, () => toResponse({ ...answer(), headers }))
  }

  app.options('*', cors({ allowMethods: ['GET', 'POST'], maxAge: PREFLIGHT_CACHE_SECONDS }))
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

  for (const version of [2, 3] as const) {
    open(`/v${version}`, () => ({ type: 'text/plain', body: `Hrana ${version} over HTTP` }))
    app.post(`/v${version}/pipeline`, databaseRoute(parts, pipelineHandler(version)))
  }

  app.notFound((c) => {
    const message = `There is no route ${c.req.method} ${c.req.path.slice(0, 200)}`
    return toResponse(errorReply(new NearsideError('NOT_FOUND', 404, message), log))
  })
  app.onError((error) => toResponse(errorReply(error, log)))
  return app
}
