import type { OriginAddress } from '../config/fields.ts'
import type { Settings } from '../config/settings.ts'
import type { Log } from '../observe/log.ts'
import type { Metrics } from '../observe/metrics.ts'
import type { EngineProfiles } from '../origin/engine-profiles.ts'
import { HeldStreams } from '../origin/held-streams.ts'
import { Origin } from '../origin/origin.ts'
import { QueryCheck } from '../origin/query-check.ts'
import { type OriginEngine, Replica } from '../replica/replica.ts'
import { Refused } from '../replica/sync/failures.ts'
import type { Workers } from '../replica/workers.ts'
import type { Backend } from '../stream/context.ts'
import { ReachGuard } from './reach-guard.ts'

/** What all of a node's databases share. */
export interface SharedServices {
  settings: Settings
  workers: Workers
  profiles: EngineProfiles
  log: Log
  metrics: Metrics
  announce(database: string): void
}

/** One database's origin, replica and guards, wired together. */
export class Database implements Backend {
  readonly name: string
  readonly origin: Origin
  readonly replica: Replica
  readonly queryCheck: QueryCheck
  readonly heldStreams: HeldStreams
  usedAt = performance.now()
  readonly #shared: SharedServices
  readonly #guard: ReachGuard
  #users = 0

  constructor(name: string, address: OriginAddress, path: string, shared: SharedServices) {
    const { settings, workers } = shared
    const log = shared.log.child({ database: name })
    this.name = name
    this.#shared = shared
    this.origin = new Origin(address, settings.limits)
    const { listed, main, template } = settings.databases
    const isTemplated = template && name !== main?.name && !listed.has(name)
    const profile = shared.profiles.of((isTemplated ? template : address).url)
    const engine: OriginEngine = {
      differing: () => profile.differing,
      synced: (runBefore, run) => {
        profile.noteRun(runBefore, run)
        return profile.refresh(this.origin)
      },
    }
    const options = { ...settings, name, path, engine, isAlwaysFollowed: name === main?.name }
    this.replica = new Replica(options, this.origin, workers, log)
    this.heldStreams = new HeldStreams(settings.limits.transactions)
    this.queryCheck = new QueryCheck(this.origin, log)
    this.replica.onSynced = (ms, error) => {
      shared.metrics.noteSync(name, error === undefined, ms, this.replica.syncTraffic)
      // Reads go to the origin when syncs keep failing, which is no use if it refuses those too.
      if (this.origin.isDeclining || (error instanceof Refused && this.origin.isUp))
        this.queryCheck.passes()
    }
    this.origin.onReturn = () => {
      if (this.replica.protocol === 2) profile.suspectRestart()
      this.replica.schedule.wake()
    }
    this.#guard = new ReachGuard(
      this.origin,
      this.replica,
      profile,
      settings.access.allowedFunctions,
    )
  }

  get isInUse(): boolean {
    return this.#users > 0 || this.replica.state.isHeld
  }

  hold(): this {
    this.#users++
    return this
  }

  release(): void {
    this.#users--
    this.usedAt = performance.now()
  }

  checkReach(texts: string[], mayWrite: boolean): Promise<void> {
    return this.#guard.check(texts, mayWrite)
  }

  announce(): void {
    this.#shared.announce(this.name)
  }

  /** Another node says that the origin has changed. */
  notice(): void {
    this.replica.schedule.hint(this.#shared.settings.redis?.debounceMs ?? 0)
  }
}
