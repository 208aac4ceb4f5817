import { decode, parseJson, pipelineBody } from '../hrana/decode.ts'
import { pipelineJson } from '../hrana/encode.ts'
import type { Version } from '../hrana/types.ts'
import { Pipeline } from '../stream/pipeline.ts'
import { StoredSql } from '../stream/stored-sql.ts'
import { Stream } from '../stream/stream.ts'
import type { Call, CallHandler } from './call.ts'
import { JSON_TYPE } from './responses.ts'

/** A stream that travels in batons. */
export class HttpStream {
  readonly stream: Stream
  readonly stored: StoredSql
  readonly #call: Call
  readonly #scope: string

  constructor(call: Call, baton: string | null | undefined) {
    const { parts, database, caller } = call
    this.#call = call
    this.#scope = `${database.name}\n${caller.id}`
    const { state, stored } = parts.batons.open(baton, this.#scope)
    this.stream = new Stream(database, state)
    this.stored = new StoredSql(parts.settings.limits.storedSql, stored)
  }

  get baton(): string {
    const carried = { state: this.stream.state, stored: this.stored.entries }
    return this.#call.parts.batons.seal(carried, this.#scope)
  }
}

export function pipelineHandler(version: Version): CallHandler {
  return async (call) => {
    const { baton, requests } = decode(pipelineBody, parseJson(await call.body()))
    const http = new HttpStream(call, baton)
    const pipeline = new Pipeline(requests, version, http.stored, call.parts.settings.limits)
    call.visit.index = pipeline.index
    const results = await http.stream.run(pipeline.planned, pipeline.closes, call.visit)
    const body = pipelineJson(pipeline.closes ? null : http.baton, pipeline.merge(results))
    return { type: JSON_TYPE, body }
  }
}
