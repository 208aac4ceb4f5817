import { z } from 'zod'
import { NearsideError } from '../errors.ts'
import { batch, decode, parseJson, stmt } from '../hrana/decode.ts'
import type { DatabaseRequest, StreamResult } from '../hrana/types.ts'
import { Pipeline } from '../stream/pipeline.ts'
import { StoredSql } from '../stream/stored-sql.ts'
import { Stream } from '../stream/stream.ts'
import type { Call } from './call.ts'
import { JSON_TYPE, type Reply } from './responses.ts'

const executeBody = z.object({ stmt })
const batchBody = z.object({ batch })

/** The status that sqld gives a statement's error. */
function statusOf(code: string): number {
  if (code === 'ARGS_BOTH_POSITIONAL_AND_NAMED') return 501
  if (code.startsWith('TRANSACTION_')) return 503
  return code.startsWith('SQLITE_') ? 500 : 400
}

/** Runs one request on a stream of its own. */
export async function runAlone(call: Call, request: DatabaseRequest): Promise<StreamResult> {
  const { limits } = call.services.settings
  const { planned, index } = new Pipeline([request], 1, new StoredSql(limits.storedSql), limits)
  call.context.index = index
  const [result] = await new Stream(call.database).run(planned, true, call.context)
  return result as StreamResult
}

/** `/v1/execute` and `/v1/batch`, which keep no stream. */
export async function answerV1(call: Call, type: 'execute' | 'batch'): Promise<Reply> {
  const json = parseJson(await call.body())
  const result = await runAlone(
    call,
    type === 'execute'
      ? { type, ...decode(executeBody, json) }
      : { type, ...decode(batchBody, json) },
  )
  if (typeof result !== 'string')
    throw new NearsideError(result.code, statusOf(result.code), result.message)
  return { type: JSON_TYPE, body: result.replace(/^\{"type":"\w+",/, '{') }
}
