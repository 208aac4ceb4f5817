import { jsonCodec, protobufCodec } from '../hrana/codecs.ts'
import type { CallHandler } from './call.ts'
import { answerDump } from './dump.ts'
import { answerCursor, answerPipeline } from './hrana-http.ts'
import { answerV1 } from './hrana-v1.ts'
import { answerLegacy } from './legacy.ts'
import type { Incoming } from './route-context.ts'
import { passInfo, passPull, passWrite } from './sync-passthrough.ts'

type Route = [method: 'GET' | 'POST', path: string, handler: CallHandler]

const FRAMES = '/sync/:generation{\\d+}/:from{\\d+}/:to{\\d+}'

/**
 * The origin's path for a request for frames. It is made from checked parts, never from the
 * caller's own text.
 */
function framesPath(c: Incoming): string {
  const [generation, from, to, baton] = ['generation', 'from', 'to', 'baton'].map((name) =>
    c.req.param(name),
  )
  return `/sync/${generation}/${from}/${to}${baton ? `/${baton}` : ''}`
}

function grpcRoutes(service: string, calls: string[], pass: typeof passPull): Route[] {
  return calls.map((name) => [
    'POST',
    `/${service}/${name}`,
    (call) => pass(call, `/${service}/${name}`),
  ])
}

/** The path prefixes of database routes: none, Nearside's way to name a database, and sqld's. */
export const PREFIXES = ['', '/db/:database', '/dev/:database']

/** The routes by which today's clients send their SQL. */
export const HRANA_ROUTES: Route[] = [
  ['POST', '/v2/pipeline', (call) => answerPipeline(call, 2, jsonCodec)],
  ['POST', '/v3/pipeline', (call) => answerPipeline(call, 3, jsonCodec)],
  ['POST', '/v3/cursor', (call) => answerCursor(call, jsonCodec)],
  ['POST', '/v3-protobuf/pipeline', async (call) => answerPipeline(call, 3, await protobufCodec())],
  ['POST', '/v3-protobuf/cursor', async (call) => answerCursor(call, await protobufCodec())],
]

/** Every HTTP route that reaches a database. */
export const DATABASE_ROUTES: Route[] = [
  ...HRANA_ROUTES,
  ['POST', '/v1/execute', (call) => answerV1(call, 'execute')],
  ['POST', '/v1/batch', (call) => answerV1(call, 'batch')],
  ['POST', '/', answerLegacy],
  ['GET', '/dump', answerDump],

  ['GET', '/info', passInfo],
  [
    'GET',
    '/export/:generation{\\d+}',
    (call, c) => passPull(call, `/export/${c.req.param('generation')}`),
  ],
  ['GET', FRAMES, (call, c) => passPull(call, framesPath(c))],
  ['POST', FRAMES, (call, c) => passWrite(call, framesPath(c))],
  ['POST', `${FRAMES}/:baton{[\\w=+-]+}`, (call, c) => passWrite(call, framesPath(c))],
  ...grpcRoutes(
    'wal_log.ReplicationLog',
    ['Hello', 'BatchLogEntries', 'LogEntries', 'Snapshot'],
    passPull,
  ),
  ...grpcRoutes('proxy.Proxy', ['Execute', 'Describe', 'Disconnect'], passWrite),
]
