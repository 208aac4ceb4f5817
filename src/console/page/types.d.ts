/** The admin API's answers, as far as the page reads them. */

export interface Member {
  id: string
  region: string
  version: string
  age: number | null
  position: string | null
  local: boolean
  silent: boolean
  lastError: string | null
  requestsPerSecond: number
  meanMs: number | null
}

export interface Database {
  name: string
  age: number | null
  local: boolean
  obstacle: string | null
  position: string | null
  syncing: number | null
  bytes: number
  walBytes: number
  lastError: string | null
}

export interface Second {
  requests: number
  local: number
  totalMs: number
}

export interface Statement {
  shape: string
  count: number
  totalMs: number
  mostMs: number
  reasons: Record<string, number>
}

export interface Mismatch {
  database: string
  id: string
  shape: string
  at: number
  fault: string
}

export interface Status {
  you: { name: string; role: 'admin' | 'viewer' }
  fleet: Member[]
  redis: boolean | null
  redisProblems: string[]
  verification: { share: number; verified: number; found: Mismatch[] }
  databases: Database[]
  closedDatabases: number
  traffic: Second[]
  statements: { frequent: Statement[]; slowest: Statement[] }
}

export interface AuditEntry {
  time: string
  event: string
  caller: string | null
  chain: string[]
  database: string | null
  address?: string
  code?: string
  action?: string
  outcome?: string
  path?: string
  id?: string
  statements?: Record<string, number>
}

export interface Login {
  id: string
  account: string
  address: string
  browser: string
  usedAt: number
  current: boolean
}

export interface Value {
  type: string
  value?: string | number | null
  base64?: string
}

export interface SqlAnswer {
  route: string
  reason: string | null
  ms: number
  error: string | null
  results: { columns: string[]; rows: Value[][]; rowCount: number; changed: number }[]
}

/** Makes a button that sends a request to the admin API. */
export type Action = (label: string, about: string, request: () => Promise<string>) => HTMLElement
