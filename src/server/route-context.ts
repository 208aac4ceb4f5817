import type { Server } from 'bun'
import type { Context } from 'hono'

/** Hono's environment. Bun's server tells a caller's address, and upgrades to WebSocket. */
export type Env = { Bindings: Server<unknown> }
export type RouteContext = Context<Env>

/** As much of a `RouteContext` as a database's routes use, so that they can do without Hono. */
export interface Incoming {
  readonly env: Server<unknown>
  readonly req: { readonly raw: Request; param(name: string): string | undefined }
}

/**
 * Lifts the limit on a silent connection, now that its caller is known. Every wait inside a request has
 * a limit of its own, and clients keep idle connections for minutes.
 */
export function trustConnection(c: Incoming): void {
  c.env.timeout(c.req.raw, 0)
}
