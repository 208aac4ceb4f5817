import type { OriginAddress } from '../config/fields.ts'
import type { Settings } from '../config/settings.ts'
import type { Log } from '../observe/log.ts'
import type { Metrics } from '../observe/metrics.ts'
import { Origin } from '../origin/origin.ts'
import { Replica } from '../replica/replica.ts'
import type { Workers } from '../replica/workers.ts'
import type { Backend } from '../stream/visit.ts'

/** What all of a node's databases share. */
export interface Surroundings {
  settings: Settings
  workers: Workers
  log: Log
  metrics: Metrics
  announce(database: string): void
}

/** One database's parts, wired together. */
export class Database implements Backend {
  readonly name: string
  readonly origin: Origin
  readonly replica: Replica
  usedAt = performance.now()
  readonly #surroundings: Surroundings
  #users = 0

  constructor(name: string, address: OriginAddress, path: string, surroundings: Surroundings) {
    const { settings, workers, log } = surroundings
    const { encryptionKey, syncIntervalMs, writeAck, maxStalenessMs } = settings
    this.name = name
    this.#surroundings = surroundings
    this.origin = new Origin(address, settings.limits)
    const options = { name, path, encryptionKey, syncIntervalMs, writeAck, maxStalenessMs }
    this.replica = new Replica(options, this.origin, workers, log.child({ database: name }))
    this.replica.onSynced = (succeeded, ms) => surroundings.metrics.noteSync(name, succeeded, ms)
    this.origin.onReturn = () => this.replica.schedule.wake()
  }

  /** Whether reads can be answered from somewhere. */
  get isHealthy(): boolean {
    return this.origin.isUp || this.replica.obstacle === undefined
  }

  get isInUse(): boolean {
    return this.#users > 0 || this.replica.coverage.isHeld
  }

  hold(): this {
    this.#users++
    return this
  }

  release(): void {
    this.#users--
    this.usedAt = performance.now()
  }

  announce(): void {
    this.#surroundings.announce(this.name)
  }

  /** Another node says that the origin has changed. */
  notice(): void {
    this.replica.schedule.hint(this.#surroundings.settings.redis?.debounceMs ?? 0)
  }
}
