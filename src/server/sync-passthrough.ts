import { undecodable } from '../hrana/decode.ts'
import { Exchange } from '../origin/exchange.ts'
import { OriginUnavailable, statusFailure } from '../origin/failures.ts'
import { isGatewayFailure } from '../origin/origin.ts'
import { namespaceHeader, passedHeaders } from '../replica/sync/log-follower.ts'
import { forbidAttach, forbidWrite, mayAttach } from '../stream/permission.ts'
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
  if (headers['content-type']?.includes('-text'))
    throw undecodable('gRPC in base64 is not passed on')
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
    const { protocol, generation } = call.database.replica.facts
    if (!(error instanceof OriginUnavailable) || protocol !== 2) throw error
    return jsonReply({ current_generation: generation })
  }
}

/** Looks at each `pgm.steps[].query.stmt` of the one gRPC message. */
async function attaches(body: Uint8Array): Promise<boolean> {
  const { Reader } = (await import('protobufjs/light')).default
  const fields = (message: Uint8Array, number: number): Uint8Array[] => {
    const found: Uint8Array[] = []
    for (const reader = Reader.create(message); reader.pos < reader.len; ) {
      const tag = reader.uint32()
      if (tag === number * 8 + 2) found.push(reader.bytes())
      else reader.skipType(tag & 7)
    }
    return found
  }
  try {
    // A compressed message, or a second one, could not be looked at.
    if (body[0] !== 0 || Buffer.from(body).readUInt32BE(1) !== body.length - 5)
      throw new Error('not one plain message')
    const texts = [2, 1, 2, 1].reduce(
      (messages, number) => messages.flatMap((each) => fields(each, number)),
      [body.subarray(5)],
    )
    return texts.some((text) => mayAttach(Buffer.from(text).toString()))
  } catch {
    throw undecodable('it is not a gRPC message')
  }
}

/** Frames or statements that the node cannot look into. They count as a committed write. */
export async function passWrite(call: Call, path: string): Promise<Reply> {
  const { database, visit, parts } = call
  if (!visit.permission.write) throw forbidWrite()
  const body = await call.body()
  if (!visit.permission.attach && path.endsWith('/Execute') && (await attaches(body)))
    throw forbidAttach()
  const effects = { ...effectsOf([]), writes: true, verbs: { replicated: 1 } }
  const trip = new Trip(database, {}, effects, visit)
  const reply = await trip.send(async () => {
    const exchange = new Exchange(database.origin, trip.intent)
    const head = await send({ ...call, body: async () => body }, path, exchange, true)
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
