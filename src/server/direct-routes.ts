import type { BunRequest, Server } from 'bun'
import type { Hono } from 'hono'
import { databaseRoute } from './call.ts'
import { HRANA_ROUTES, PREFIXES } from './database-routes.ts'
import { refusal } from './responses.ts'
import type { Env, Incoming } from './route-context.ts'
import type { Services } from './services.ts'

type Handler = (request: BunRequest, server: Server<unknown>) => Response | Promise<Response>
export type DirectRoutes = Record<string, Record<string, Handler>>

/**
 * Hrana's routes for Bun's own router, which spares a point read a tenth of its time. Hono has them too,
 * and gets any spelling of a path that Bun does not match.
 */
export function directRoutes(app: Hono<Env>, services: Services): DirectRoutes {
  const routes: DirectRoutes = {}
  for (const prefix of PREFIXES) {
    for (const [method, path, handler] of HRANA_ROUTES) {
      const route = databaseRoute(services, prefix + path, handler)
      routes[prefix + path] = {
        [method]: (raw, env) => {
          const req = { raw, param }
          // Bun takes a `..` for a name, where a URL resolves it.
          if (prefix && req.param('database')?.startsWith('.')) return app.fetch(raw, env)
          return route({ env, req }).catch((error) => refusal(error, raw, services.log))
        },
      }
    }
  }
  return routes
}

function param(this: Incoming['req'], name: string): string | undefined {
  return ((this.raw as BunRequest).params as Record<string, string>)[name]
}
