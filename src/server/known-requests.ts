import type { Limits } from '../config/settings.ts'
import { decodeJson } from '../hrana/decode.ts'
import { cursorBody, pipelineBody } from '../hrana/schemas.ts'
import type { CursorBody, PipelineBody, Version } from '../hrana/types.ts'
import { isEmptyBaton } from '../stream/baton.ts'
import { type Decoded, KnownReads } from '../stream/known-reads.ts'
import { Pipeline } from '../stream/pipeline.ts'
import type { PlannedCursor } from '../stream/plan.ts'
import { Resolver } from '../stream/resolver.ts'
import { StoredSql } from '../stream/stored-sql.ts'

/** A request on a stream that holds nothing, before or after it. */
interface Stateless extends Decoded {
  readonly baton: string | null | undefined
}

interface StatelessPipeline extends Stateless {
  readonly pipeline: Pipeline
}

/** The shapes of reads that have come lately, for each route that takes Hrana as JSON. */
export class KnownRequests {
  /** How many reads have been answered by their shape. */
  answered = 0
  readonly pipelines: Record<2 | 3, KnownReads<StatelessPipeline>>
  readonly cursors: KnownReads<Stateless>

  constructor(limits: Limits) {
    const pipelines = (version: Version): KnownReads<StatelessPipeline> =>
      new KnownReads(limits.knownShapes, (json) => statelessPipeline(json, version, limits))
    this.pipelines = { 2: pipelines(2), 3: pipelines(3) }
    this.cursors = new KnownReads(limits.knownShapes, (json) => statelessCursor(json, limits))
  }
}

function statelessPipeline(
  json: string,
  version: Version,
  limits: Limits,
): StatelessPipeline | undefined {
  const { baton, requests } = decodeJson(pipelineBody, json) as PipelineBody
  const stored = new StoredSql(limits.storedSql)
  const pipeline = new Pipeline(requests, version, stored, limits)
  const leavesSql = !pipeline.closes && stored.entries.length > 0
  if (!isEmptyBaton(baton) || leavesSql || pipeline.index !== undefined) return undefined
  const task = { kind: 'requests', requests: pipeline.requests } as const
  return { baton, pipeline, requests: pipeline.requests, task }
}

function statelessCursor(json: string, limits: Limits): Stateless | undefined {
  const { baton, batch } = decodeJson(cursorBody, json) as CursorBody
  const resolver = new Resolver(3, new StoredSql(limits.storedSql), limits)
  const request = resolver.request({ type: 'batch', batch }) as PlannedCursor['request']
  if (!isEmptyBaton(baton) || resolver.index !== undefined) return undefined
  return { baton, requests: [request], task: { kind: 'cursor', steps: request.batch.steps } }
}
