import { forbidOutside } from '../database/reach-guard.ts'
import { undecodable } from '../hrana/decode.ts'
import { OriginUnavailable, statusFailure } from '../origin/failures.ts'
import { isGatewayFailure } from '../origin/origin.ts'
import { Exchange } from '../origin/request.ts'
import { namespaceHeader, passedHeaders } from '../replica/sync/log-follower.ts'
import { Trip } from '../stream/forwarder.ts'
import { forbidWrite } from '../stream/permission.ts'
import { effectsOf } from '../stream/plan.ts'
import type { Call } from './call.ts'
import { jsonReply, type Reply } from './responses.ts'
import { streamedBody, whileAdmitted } from './streamed-body.ts'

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
  if (!path.startsWith('/sync/') && request.method === 'POST') {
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
    throw statusFailure(status, '', { writes })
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
  try {
    const head = await whileAdmitted(send(call, path, exchange, false), call.checkToken)
    const first = await whileAdmitted(exchange.next(), call.checkToken)
    return { ...head, body: first ? streamedBody(first, exchange, call.checkToken) : null }
  } catch (error) {
    exchange.cancel()
    throw error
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

/** The SQL in the one gRPC message: each `pgm.steps[].query.stmt` of an Execute, or a Describe's `stmt`. */
async function sqlIn(body: Uint8Array, path: string): Promise<string[]> {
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
    const texts = (path.endsWith('/Execute') ? [2, 1, 2, 1] : [2]).reduce(
      (messages, number) => messages.flatMap((each) => fields(each, number)),
      [body.subarray(5)],
    )
    return texts.map((text) => Buffer.from(text).toString())
  } catch {
    throw undecodable('it is not a gRPC message')
  }
}

/** Frames or statements that the node cannot look into. They count as a committed write. */
export async function passWrite(call: Call, path: string): Promise<Reply> {
  const { database, visit, parts } = call
  if (!visit.permission.write) throw forbidWrite()
  const { unconfined } = visit.permission
  // Raw pages can put anything in the schema.
  if (!unconfined && path.startsWith('/sync/')) throw forbidOutside('Pushing frames')
  const body = await call.body()
  if (!unconfined) await database.checkReach(await sqlIn(body, path), true)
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
