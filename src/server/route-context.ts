import type { Server } from 'bun'
import type { Context } from 'hono'

/** Hono's environment. Bun's server tells a caller's address, and upgrades to WebSocket. */
export type Env = { Bindings: Server<unknown> }
export type RouteContext = Context<Env>
