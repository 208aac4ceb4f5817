import { type Budget, OverBudget } from '../budget/budget.ts'
import { Meter } from '../budget/meter.ts'
import type { OriginAddress } from '../config/fields.ts'
import { COPIES } from '../config/memory.ts'
import type { Settings } from '../config/settings.ts'
import type { HandOver } from '../fleet/hand-over.ts'
import type { OtherNodes } from '../fleet/join.ts'
import type { SharedWrite } from '../fleet/neighbours.ts'
import { SharedReplica } from '../fleet/sharing/shared-replica.ts'
import type { Task } from '../ipc/messages.ts'
import type { Log } from '../observe/log.ts'
import type { Metrics } from '../observe/metrics.ts'
import type { Trace } from '../observe/trace.ts'
import { Connections } from '../origin/connections.ts'
import type { EngineProfile } from '../origin/engine-profile.ts'
import { Origin } from '../origin/origin.ts'
import { queryRows } from '../origin/pipeline.ts'
import { QueryCheck } from '../origin/query-check.ts'
import type { Answer } from '../pool/read.ts'
import type { PendingWrite } from '../replica/coverage.ts'
import { Replica } from '../replica/replica.ts'
import type { OriginEngine } from '../replica/sync-runner.ts'
import type { MemoryBudget } from '../runtime/memory-budget.ts'
import { type Analysis, charsOf, MAX_INLINE_CHARS, type Question } from '../sql/analysis.ts'
import type { Backend, Commit, RequestContext } from '../stream/context.ts'
import { readLocally } from '../stream/local-read.ts'
import { Refused } from '../sync/failures.ts'
import { PAGE } from '../sync/frames.ts'
import type { Workers } from '../sync/workers.ts'
import { cachedReachOf, ReachGuard } from './reach-guard.ts'
import type { Verifier } from './verify/verifier.ts'

/** What all of a node's databases share. */
export interface SharedServices {
  settings: Settings
  workers: Workers
  profileOf(url: string): EngineProfile
  log: Log
  metrics: Metrics
  memory: MemoryBudget
  budget: Budget
  verifier: Verifier
  /** The connections of the sqld whose namespaces are the databases of the URL's template. */
  namespaceConnections: Connections
  /** Sends a notice of a write to the other nodes. */
  announce(database: string, marker?: string): void
  /** Undefined without Redis. */
  others(): OtherNodes | undefined
}

async function sizeAt(origin: Origin): Promise<number> {
  // A read-only token may be refused the PRAGMA itself.
  const [[pages] = []] = await queryRows(origin, 'SELECT page_count FROM pragma_page_count')
  return pages?.type === 'integer' ? Number(pages.value) * PAGE : 0
}

/** One database's origin, replica and guards, wired together. */
export class Database implements Backend {
  readonly name: string
  readonly origin: Origin
  readonly replica: Replica
  readonly sharing: SharedReplica
  readonly queryCheck: QueryCheck
  readonly profile: EngineProfile
  usedAt = performance.now()
  readonly #shared: SharedServices
  readonly #guard: ReachGuard
  readonly #ownConnections: Connections
  readonly #isTemplated: boolean
  #users = 0

  constructor(name: string, address: OriginAddress, path: string, shared: SharedServices) {
    const { settings, workers } = shared
    const log = shared.log.child({ database: name })
    this.name = name
    this.#shared = shared
    const meter = new Meter(shared.budget, {
      name,
      isCopying: () => !this.replica.state.hasFiles,
      size: () => sizeAt(this.origin),
    })
    this.origin = new Origin(address, settings.limits, meter)
    const { listed, main, template } = settings.databases
    const isTemplated = template && name !== main?.name && !listed.has(name)
    const profile = shared.profileOf((isTemplated ? template : address).url)
    this.profile = profile
    const engine: OriginEngine = {
      differing: () => profile.differing,
      synced: (runBefore, run) => {
        profile.noteRun(runBefore, run)
        return profile.refresh(this.origin)
      },
    }
    const joining = (): Promise<void> | undefined => shared.others()?.neighbours.joining
    const sharing = new SharedReplica({
      database: name,
      origin: this.origin,
      replica: () => this.replica,
      peers: () => shared.others()?.peers,
      joining,
      notice: () => this.notice(undefined),
    })
    this.sharing = sharing
    const isAlwaysFollowed = name === main?.name
    const options = { ...settings, name, path, engine, joining, sharing, isAlwaysFollowed }
    this.replica = new Replica(options, this.origin, workers, log)
    this.#ownConnections = new Connections(settings.limits.transactions)
    this.#isTemplated = Boolean(isTemplated)
    this.queryCheck = new QueryCheck(this.origin, log)
    this.replica.onSynced = (ms, error) => {
      if (!(error instanceof OverBudget))
        shared.metrics.noteSync(name, error === undefined, ms, this.replica.syncTraffic)
      // Reads go to the origin when syncs keep failing, which is no use if the origin refuses queries
      // too.
      if (this.origin.isDeclining || (error instanceof Refused && this.origin.isUp))
        this.queryCheck.passes()
    }
    this.origin.onReturn = () => {
      if (this.replica.protocol === 2) profile.suspectRestart()
      this.replica.schedule.wake()
    }
    this.#guard = new ReachGuard(this, settings.access.allowedFunctions)
  }

  get connections(): Connections {
    const isNamespace = this.#isTemplated && this.replica.protocol === 1
    return isNamespace ? this.#shared.namespaceConnections : this.#ownConnections
  }

  /** A node of the last release could not go on with a transaction that this one has run in part. */
  get runsTransactions(): boolean {
    const { settings, others } = this.#shared
    return settings.transactions === 'auto' && !others()?.hasOlderNode()
  }

  get handOver(): HandOver | undefined {
    return this.#shared.others()?.handOver
  }

  get isInUse(): boolean {
    return this.#users > 0
  }

  retain(): this {
    this.#users++
    return this
  }

  release(): void {
    this.#users--
    this.usedAt = performance.now()
  }

  async checkReach(texts: string[], mayWrite: boolean, context: RequestContext): Promise<void> {
    const distinct = [...new Set(texts)]
    const reaches =
      charsOf(distinct) <= MAX_INLINE_CHARS
        ? distinct.map(cachedReachOf)
        : (await this.analyse('reach', distinct, context)).distinct
    return this.#guard.check(reaches, mayWrite)
  }

  async analyse<Q extends Question>(
    question: Q,
    texts: string[],
    { memory, abandoned }: RequestContext,
  ): Promise<Analysis<Q>> {
    const { settings, workers } = this.#shared
    const longest = texts.reduce((max, { length }) => Math.max(max, length), 0)
    const needed = Math.min(longest * COPIES.sql, settings.limits.bodyBytes * COPIES.body)
    await memory.grow(Math.max(needed - memory.bytes, 0))
    return workers.analyse(question, texts, { owner: memory.owner, abandoned })
  }

  isDistrusted(task: Task): boolean {
    return this.#shared.verifier.distrusts(this.name, task)
  }

  noteLocalRead(task: Task): void {
    this.#shared.verifier.sample(this, task)
  }

  mayRehearse(texts: string[]): boolean {
    return this.#shared.verifier.mayRehearse(this.name, texts)
  }

  noteDisagreement(texts: string[], code: string): void {
    this.#shared.verifier.noteDisagreement(this.name, texts, code)
    // The replica may have been the cause.
    this.replica.cloud?.suspect()
    this.replica.schedule.request()
  }

  noteSavedTrip(): void {
    this.#shared.metrics.savedTrips++
  }

  /** Runs a read of a peer's caller in a snapshot that this node holds. */
  async readForPeer(task: Task, owner: string): Promise<Answer> {
    using memory = this.#shared.memory.reservationFor(owner)
    return await readLocally(this, task, { memory, abandoned: () => false })
  }

  /** Has the other nodes sync. */
  announce(): void {
    this.#shared.announce(this.name)
  }

  beginWrite(commits: boolean): PendingWrite {
    const write = this.replica.coverage.begin(commits)
    if (commits) this.sharing.writing(write)
    return write
  }

  async committed(write: PendingWrite, commit: Commit, trace: Trace): Promise<boolean> {
    const { coverage, usage } = this.replica
    const { index, footprint, isBookmarked, marker } = commit
    this.sharing.promise(write, marker)
    const place = coverage.placeOf(write, index)
    const shared = this.#shared
      .others()
      ?.neighbours.share({ database: this.name, footprint, place, marker })
    const covered = coverage.cover(write, {
      index,
      tables: usage.tablesOf(footprint),
      isBookmarked,
    })
    this.#shared.announce(this.name, marker)
    const waits = [trace.wait('sync', covered), shared && trace.wait('neighbour', shared)] as const
    return (await Promise.all(waits))[0]
  }

  mayHaveCommitted(write: PendingWrite, waits: boolean): Promise<unknown> {
    this.sharing.promise(write)
    this.announce()
    const shared = { database: this.name, isUncertain: true }
    return Promise.all([
      this.replica.coverage.uncertain(write),
      waits && this.#shared.others()?.neighbours.share(shared),
    ])
  }

  /** Treats a neighbour's write as this node's own. */
  async cover({ footprint, place, marker, isUncertain }: SharedWrite): Promise<void> {
    const { coverage, usage, bookmarks, state } = this.replica
    if (isUncertain) return void (await coverage.uncertain(coverage.begin(false)))
    if (marker) bookmarks.expect(marker, state.nextSync)
    const isCovered = await coverage.coverShared(place, usage.tablesOf(footprint))
    if (marker && isCovered) bookmarks.expect(marker, 0)
  }

  /** A neighbour has acknowledged a write before this moment without this node, or only `may` have. */
  missed(at: number, may: boolean): void {
    const { state, schedule } = this.replica
    const sync = state.syncAfter(at)
    if (may) state.preferSync(sync)
    else state.requireSync(sync)
    if (!state.hasStarted(sync)) schedule.request()
  }

  /** Another node says that the origin has changed. */
  notice(marker: string | undefined): void {
    const { schedule, bookmarks, state } = this.replica
    if (marker) bookmarks.expect(marker, state.nextSync)
    // A peer may have told of the write first. A needless sync would pay again for the next write's frames.
    if (marker && state.hasStarted(bookmarks.syncReaching(marker))) return
    schedule.hint(this.#shared.settings.redis?.debounceMs ?? 0)
  }
}
