import { Refusal } from '../access/caller.ts'
import { NearsideError, toHranaError } from '../errors.ts'
import { autocommitResponse, errorEntry } from '../hrana/encode.ts'
import type { StreamResult } from '../hrana/types.ts'
import type { Task } from '../ipc/messages.ts'
import { OriginUnavailable } from '../origin/failures.ts'
import { releaseStream } from '../origin/pipeline.ts'
import { type Answer, QueryTimeout } from '../pool/read.ts'
import type { Obstacle } from '../replica/replica.ts'
import type { Backend, Visit } from './context.ts'
import type { Entries } from './entries.ts'
import { forward } from './forward.ts'
import { forwardCursor } from './forward-cursor.ts'
import { localEntries } from './local-cursor.ts'
import { checkPermission } from './permission.ts'
import {
  altersStream,
  effectsOf,
  localPrefix,
  type Planned,
  type PlannedCursor,
  textsOf,
} from './plan.ts'
import { isBound, type StreamState } from './state.ts'

/** One Hrana stream: decides where its requests run. Every transport uses it, one call at a time. */
export class Stream {
  readonly state: StreamState
  readonly #backend: Backend

  constructor(backend: Backend, state: StreamState = {}) {
    this.#backend = backend
    this.state = state
  }

  /** Gives a result for each request, or throws if they fail as a whole. */
  async run(planned: Planned[], close: boolean, visit: Visit): Promise<StreamResult[]> {
    checkPermission(planned, visit.permission)
    visit.planned = planned
    try {
      const results = await this.#run(planned, close, visit)
      if (close) this.close()
      return results
    } catch (error) {
      this.#failed(planned, error)
      if (close) this.close()
      throw this.#explained(error, visit)
    }
  }

  async cursor(planned: PlannedCursor, visit: Visit): Promise<Entries> {
    visit.planned = [planned]
    checkPermission(visit.planned, visit.permission)
    const { steps } = planned
    const toOrigin = async (): Promise<Entries> => {
      if (!visit.permission.unconfined) await this.#checkReach([planned])
      return forwardCursor(this.#backend, this.state, planned, visit)
    }
    try {
      if (this.#prefix([planned], visit) === 0) return await toOrigin()
      const local = await this.#read({ kind: 'cursor', steps }, visit, toOrigin)
      if ('first' in local) return local
      return { first: local.entries ?? '', rest: local.rest && localEntries(local.rest) }
    } catch (error) {
      if (error instanceof QueryTimeout) return { first: errorEntry(error) }
      this.#failed([planned], error)
      throw this.#explained(error, visit)
    }
  }

  /** Lets go of the origin's stream, which rolls back an open transaction. */
  close(): void {
    if (this.state.origin) releaseStream(this.#backend.origin, this.state.origin)
    this.state.origin = undefined
  }

  async #run(planned: Planned[], close: boolean, visit: Visit): Promise<StreamResult[]> {
    const { state } = this
    if (!isBound(state) && planned.every(({ request }) => request.type === 'get_autocommit')) {
      return planned.map(() => autocommitResponse(true))
    }
    if (planned.length === 0 && close && !state.origin) return []
    const toOrigin = async (from: number): Promise<StreamResult[]> => {
      const rest = planned.slice(from)
      if (!visit.permission.unconfined) await this.#checkReach(rest)
      return forward(this.#backend, state, rest, close, visit)
    }
    const length = this.#prefix(planned, visit)
    if (length === 0) return toOrigin(0)

    const requests = planned.slice(0, length).map(({ request }) => request)
    let results: StreamResult[]
    try {
      const onlyReads = length === planned.length
      const local = await this.#read(
        { kind: 'requests', requests },
        visit,
        () => toOrigin(0),
        onlyReads,
      )
      if (Array.isArray(local)) return local
      results = local.results ?? []
    } catch (error) {
      if (!(error instanceof QueryTimeout)) throw error
      results = requests.map(() => toHranaError(error))
    }
    if (length === planned.length) return results
    visit.route = 'mixed'
    visit.reason = reasonFor(planned.slice(length))
    return [...results, ...(await toOrigin(length))]
  }

  /** Only what is forwarded is checked: a reader runs nothing that reaches beyond its replica. */
  #checkReach(planned: Planned[]): Promise<void> {
    const texts = planned.flatMap(({ request }) => textsOf(request))
    return this.#backend.checkReach(texts, effectsOf(planned).writes)
  }

  /** How many of the requests may be tried on the replica. If none, notes why. */
  #prefix(planned: Planned[], visit: Visit): number {
    const { state } = this
    const length = isBound(state) || visit.strong ? 0 : localPrefix(planned)
    if (length > 0) return length
    visit.route = 'origin'
    if (isBound(state)) visit.reason = state.inTransaction ? 'transaction' : 'session'
    else visit.reason = localPrefix(planned) > 0 ? 'strong' : reasonFor(planned)
    return 0
  }

  /** Reads from the replica if it can be trusted with this, and else from the origin. */
  async #read<T>(
    task: Task,
    visit: Visit,
    toOrigin: () => Promise<T>,
    mayFallBack = true,
  ): Promise<Answer | T> {
    const { replica } = this.#backend
    const hasDemands = visit.bookmark !== undefined || visit.index !== undefined
    const reason = hasDemands ? await this.#obstacleFor(visit) : replica.obstacle
    if (reason === 'too-stale' && !replica.schedule.isRunning) replica.schedule.request()
    let answer = reason ? undefined : await replica.read(task, visit.abandoned)
    if (!answer || answer.doubt) {
      answer?.rest?.stop()
      visit.route = 'origin'
      visit.reason = reason ?? answer?.doubt
      try {
        return await toOrigin()
      } catch (error) {
        if (!(error instanceof OriginUnavailable) || !mayFallBack || answer?.rest) throw error
        if (reason && reason !== 'bookmark') answer = await this.#secondBest(task, visit)
        if (!answer || (answer.doubt && answer.doubt !== 'failed')) throw error
      }
    }
    visit.route = 'local'
    visit.reason = undefined
    visit.bookmark = replica.bookmarks.position
    return answer
  }

  async #obstacleFor(
    visit: Visit,
  ): Promise<Obstacle | 'bookmark' | 'unproven-bookmark' | undefined> {
    const { replica, origin } = this.#backend
    if (replica.obstacle) return replica.obstacle
    const reach = await replica.bookmarks.reach(visit.bookmark, visit.index)
    if (reach === 'behind') return 'bookmark'
    return replica.obstacle ?? (reach === 'likely' && origin.isUp ? 'unproven-bookmark' : undefined)
  }

  /** The replica's answer now that the origin has given none, if it is good enough for that. */
  async #secondBest(task: Task, visit: Visit): Promise<Answer | undefined> {
    const { replica } = this.#backend
    if (replica.obstacle === 'checking') await replica.checked()
    const readable = replica.obstacle === undefined || replica.obstacle === 'not-synced'
    if (!readable || !replica.bookmarks.isLikelyReached(visit.bookmark, visit.index))
      return undefined
    return replica.read(task, visit.abandoned)
  }

  /** A caller that does not wait for each answer must not go on as if its BEGIN had worked. */
  #failed(planned: Planned[], error: unknown): void {
    if (error instanceof Refusal) return
    // Without the database that it failed to attach, later statements fail by themselves.
    const relied = planned.filter(
      ({ statements: [first, more] }) => more || first?.verb !== 'attach',
    )
    if (!isBound(this.state) && !altersStream(effectsOf(relied))) return
    this.close()
    this.state.pinned = true
  }

  #explained(error: unknown, visit: Visit): unknown {
    if (!(error instanceof OriginUnavailable) || visit.reason !== 'too-stale') return error
    const message = `The replica is older than NEARSIDE_MAX_STALENESS allows. ${error.message}`
    return new NearsideError('REPLICA_TOO_STALE', 503, message)
  }
}

function reasonFor(planned: Planned[]): string {
  const { writes, opens, commits, readsOldCounters } = effectsOf(planned)
  if (writes) return 'write'
  if (opens || commits) return 'transaction'
  return readsOldCounters ? 'counters' : 'origin-only'
}
