import type { Database } from '../database/database.ts'
import type { Databases } from '../database/databases.ts'
import type { Heartbeat } from '../notices/fleet.ts'
import type { ReplicaReading } from '../observe/metrics.ts'
import type { Traffic } from '../observe/traffic.ts'
import { VERSION } from '../version.ts'

const AVERAGED_SECONDS = 10

export interface DatabaseReport extends ReplicaReading {
  /** Why reads are not local. */
  obstacle: string | null
  protocol: 1 | 2 | null
  position: string | null
  /** Bytes received by the sync that is running. */
  syncing: number | null
  pushed: boolean
  lastError: string | null
  originUp: boolean
}

export function reportOn({ name, replica, origin }: Database): DatabaseReport {
  const { age = null, obstacle = null, lastError = null, isReady: local } = replica.state
  return { name, age, local, obstacle, lastError, originUp: origin.isUp, ...replica.facts }
}

export function heartbeatOf(
  id: string,
  region: string,
  databases: Databases,
  traffic: Traffic,
): Heartbeat {
  const { main, open } = databases
  const shown =
    main ?? open.toSorted((a, b) => (b.replica.state.age ?? 0) - (a.replica.state.age ?? 0))[0]
  const seconds = traffic.recent.slice(-AVERAGED_SECONDS)
  const requests = seconds.reduce((sum, second) => sum + second.requests, 0)
  return {
    v: 1,
    id,
    at: Date.now(),
    region,
    version: VERSION,
    databases: open.length,
    age: shown?.replica.state.age ?? null,
    position: shown?.replica.facts.position ?? null,
    local: shown?.replica.state.isReady ?? true,
    lastError: open.find(({ replica }) => replica.state.lastError)?.replica.state.lastError ?? null,
    requestsPerSecond: requests / AVERAGED_SECONDS,
    meanMs:
      requests > 0 ? seconds.reduce((sum, second) => sum + second.totalMs, 0) / requests : null,
  }
}
