import type { Server } from 'bun'
import type { Context } from 'hono'
import type { Gate } from '../access/gate.ts'
import type { Throttle } from '../access/throttle.ts'
import type { Settings } from '../config/settings.ts'
import type { Databases } from '../database/databases.ts'
import type { Audit } from '../observe/audit.ts'
import type { Log } from '../observe/log.ts'
import type { Batons } from '../stream/baton.ts'
import type { BookmarkCookies } from './bookmark-cookie.ts'
import type { SocketSession } from './socket/session.ts'

/** What the routes work with. */
export interface Parts {
  settings: Settings
  log: Log
  gate: Gate
  batons: Batons
  cookies: BookmarkCookies
  databases: Databases
  throttle: Throttle
  audit: Audit
}

export type Env = { Bindings: Server<SocketSession> }
export type RouteContext = Context<Env>
