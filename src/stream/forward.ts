import { messageJson } from '../hrana/encode.ts'
import type { SqlRequest, StreamResult } from '../hrana/types.ts'
import { OriginUnavailable } from '../origin/failures.ts'
import {
  type OriginResponse,
  type OriginResult,
  type Reply,
  sendPipeline,
} from '../origin/pipeline.ts'
import { effectsOf, type Planned } from './plan.ts'
import type { StreamState } from './state.ts'
import { ownStatement, Trip } from './trip.ts'
import type { Backend, Visit } from './visit.ts'

const UNPARSED = ['SQL_PARSE_ERROR', 'SQL_NO_STATEMENT', 'SQL_MANY_STATEMENTS']

/** Runs requests at the origin in one round trip, and asks in the same one how they left the stream. */
export async function forward(
  backend: Backend,
  state: StreamState,
  planned: Planned[],
  close: boolean,
  visit: Visit,
): Promise<StreamResult[]> {
  const { origin } = backend
  const trip = new Trip(backend, state, effectsOf(planned), visit)
  const asksForeignKeys = trip.effects.setsForeignKeys && !close
  const requests: SqlRequest[] = planned.map(({ request }) => request)
  requests.push({ type: 'get_autocommit' })
  if (asksForeignKeys) requests.push({ type: 'execute', stmt: ownStatement('PRAGMA foreign_keys') })

  const { stream, results } = await trip.send(async (open): Promise<Reply> => {
    const closing = close || (!trip.keepsStream && !open) ? [{ type: 'close' } as const] : []
    const send = (): Promise<Reply> =>
      sendPipeline(origin, open, [...requests, ...closing], trip.intent)
    try {
      return await send()
    } catch (error) {
      // The origin may have closed an idle connection just as it was reused.
      const dropped = error instanceof OriginUnavailable && error.message.endsWith('ECONNRESET')
      if (dropped && !open && !trip.intent.writes) return send()
      throw error
    }
  })

  const answers = results.slice(0, planned.length)
  const ran = planned.filter(({ request }, at) => !isUnparsed(request, answers[at]))
  const foreignKeys = responseOf(results[planned.length + 1])?.result?.rows?.[0]?.[0]
  const last = planned.findLastIndex(({ statements }) => statements.length > 0)
  const index = responseOf(answers[last])?.result?.replication_index
  await trip.settle({
    stream,
    autocommit: responseOf(results[planned.length])?.is_autocommit ?? stream === undefined,
    foreignKeys: foreignKeys?.type === 'integer' ? foreignKeys.value !== '0' : undefined,
    index: index == null ? undefined : Number(index),
    effects: ran.length === planned.length ? trip.effects : effectsOf(ran),
  })
  return answers.map((result) =>
    result.type === 'ok' ? messageJson(result.response) : result.error,
  )
}

function responseOf(result: OriginResult | undefined): OriginResponse | undefined {
  return result?.type === 'ok' ? result.response : undefined
}

/** Whether nothing of the request ran. Of several statements, those before the bad one may have. */
function isUnparsed(request: SqlRequest, result: OriginResult | undefined): boolean {
  return (
    request.type === 'execute' && result?.type === 'error' && UNPARSED.includes(result.error.code)
  )
}
