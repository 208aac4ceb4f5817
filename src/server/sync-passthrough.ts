import { Exchange } from '../origin/exchange.ts'
import { OriginUnavailable, statusFailure } from '../origin/failures.ts'
import { isGatewayFailure } from '../origin/origin.ts'
import { namespaceHeader, passedHeaders } from '../replica/sync/log-follower.ts'
import { effectsOf } from '../stream/plan.ts'
import { Trip } from '../stream/trip.ts'
import type { Call } from './call.ts'
import { jsonReply, type Reply } from './responses.ts'
import { streamedBody } from './streamed-body.ts'

/** Both sync protocols, passed through for an application's own embedded replica. */

async function send(
  call: Call,
  path: string,
  exchange: Exchange,
  writes: boolean,
): Promise<Omit<Reply, 'body'>> {
  const { request, database, visit } = call
  visit.route = 'origin'
  visit.reason = 'sync'
  const headers = passedHeaders(request.headers)
  // The caller's own namespace is never passed on: it would reach another database.
  if (headers['content-type']?.startsWith('application/grpc')) {
    headers['x-namespace-bin'] = namespaceHeader(database.origin.url)
  }
  const body = request.method === 'POST' ? await call.body() : undefined
  const response = await exchange.send(
    path,
    { method: body ? 'POST' : 'GET', headers, body },
    undefined,
    body?.length,
  )
  const { status } = response
  if (status === 401 || isGatewayFailure(status)) {
    exchange.cancel()
    throw statusFailure(status, '', { writes, hadBaton: false })
  }
  const { 'content-type': type = 'application/octet-stream', ...rest } = passedHeaders(
    response.headers,
  )
  return { status, type, headers: rest }
}

export async function passPull(call: Call, path: string): Promise<Reply> {
  const exchange = new Exchange(call.database.origin, {
    writes: false,
    abandoned: call.visit.abandoned,
  })
  const head = await send(call, path, exchange, false)
  const first = await exchange.next()
  if (!first) return { ...head, body: null }
  return {
    ...head,
    body: streamedBody(
      first,
      () => exchange.next(),
      () => exchange.cancel(),
    ),
  }
}

/** A client chooses its protocol by this status alone, so a failure must not look like sqld's 404. */
export async function passInfo(call: Call): Promise<Reply> {
  try {
    return await passPull(call, '/info')
  } catch (error) {
    const { protocol, generation } = call.database.replica.lineage
    if (!(error instanceof OriginUnavailable) || protocol !== 2) throw error
    return jsonReply({ current_generation: generation })
  }
}

/** Frames or statements that the node cannot look into. They count as a committed write. */
export async function passWrite(call: Call, path: string): Promise<Reply> {
  const { database, visit, parts } = call
  const effects = { ...effectsOf([]), writes: true }
  const trip = new Trip(database, {}, effects, visit)
  const reply = await trip.send(async () => {
    const exchange = new Exchange(database.origin, trip.intent)
    const head = await send(call, path, exchange, true)
    return { ...head, body: await exchange.bytes(parts.settings.limits.responseBytes) }
  })
  await trip.settle({
    stream: undefined,
    autocommit: true,
    foreignKeys: undefined,
    index: undefined,
    effects,
  })
  return reply
}
