import { availableParallelism } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { z } from 'zod'
import { messageOf, UsageError } from '../runtime/errors.ts'
import { largestReservation } from '../runtime/memory-budget.ts'
import {
  type AccessSettings,
  accessConflicts,
  accessVariables,
  arrangeAccess,
  CREDENTIALS,
} from './access.ts'
import { availableMemory } from './cgroup.ts'
import {
  arrangeDatabases,
  type DatabaseSettings,
  databaseVariables,
  originsOf,
} from './databases.ts'
import { type Environment, withOverrides } from './environment.ts'
import {
  choice,
  duration,
  durationOrOff,
  flag,
  isLoopback,
  label,
  secret,
  serverUrl,
  share,
  wholeNumber,
  withoutBrackets,
} from './fields.ts'
import {
  COPIES,
  divideMemory,
  type MemoryLimits,
  MIN_MEMORY_BYTES,
  RESTING_CACHE_BYTES,
} from './memory.ts'
import { arrangeOperators, type OperatorSettings, operatorVariables } from './operators.ts'
import {
  arrangeProvision,
  type ProvisionSettings,
  provisionConflicts,
  provisionVariables,
  type WebhookSettings,
} from './provision.ts'
import { type RedisAddress, redisAddress } from './redis.ts'
import { DEFAULT_SYNC_BUDGET, type SyncBudget, syncBudget } from './sync-budget.ts'
import { type TracingSettings, tracingOf } from './tracing.ts'

const MIB = 1024 * 1024
const MIN_SECRET_LENGTH = 16

const nodeSecret = secret.min(MIN_SECRET_LENGTH, `must be at least ${MIN_SECRET_LENGTH} characters`)

const variables = z.object({
  ...databaseVariables.shape,
  ...accessVariables.shape,
  ...operatorVariables.shape,
  ...provisionVariables.shape,
  NEARSIDE_AUDIT_LOG: z.string().optional(),
  TURSO_SYNC_INTERVAL: duration('positive').default(60_000),
  DB_FILEPATH: z.string().default('data/local.db'),
  DB_ENCRYPTION_KEY: secret.optional(),
  NEARSIDE_DISK_ENCRYPTED: flag.default(false),
  REDIS_CONNECTION_STRING: redisAddress.optional(),
  REDIS_SYNC_CHANNEL: z.string().default('sync'),
  REDIS_SYNC_DEBOUNCE: duration('zero').default(0),
  NEARSIDE_PEER_URL: serverUrl.optional(),
  NEARSIDE_NEIGHBOURS: choice(['region', 'all']).default('region'),
  FLY_PRIVATE_IP: z.string().optional(),
  PORT: wholeNumber(0, 65535).default(3000),
  REGION: label.optional(),
  FLY_REGION: label.default('default'),
  LOG_LEVEL: choice(['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent']).default('info'),
  QUIET: flag.default(false),
  NEARSIDE_HOST: z.string().optional(),
  NEARSIDE_METRICS_PORT: wholeNumber(1, 65535).optional(),
  NEARSIDE_METRICS_HOST: z.string().default('127.0.0.1'),
  NEARSIDE_VERIFY_READS: share.default(0),
  NEARSIDE_SECRET: nodeSecret.optional(),
  NEARSIDE_SECRET_PREVIOUS: nodeSecret.optional(),
  NEARSIDE_WRITE_ACK: choice(['auto', 'replica', 'origin']).default('auto'),
  NEARSIDE_TRANSACTIONS: choice(['auto', 'origin']).default('auto'),
  NEARSIDE_FRESH_WITHIN: durationOrOff.default(1000),
  NEARSIDE_SYNC_BUDGET: syncBudget.default(DEFAULT_SYNC_BUDGET),
  NEARSIDE_MAX_STALENESS: duration('positive').optional(),
  NEARSIDE_READERS: wholeNumber(1, 64).optional(),
  NEARSIDE_CACHE_BYTES: wholeNumber(0, 4096 * MIB).default(RESTING_CACHE_BYTES),
  NEARSIDE_KNOWN_SHAPES: choice(['auto', 'always', 'off']).default('auto'),
  NEARSIDE_MEMORY_BYTES: wholeNumber(MIN_MEMORY_BYTES, 2 ** 50).optional(),
  NEARSIDE_CLIENT_TIMEOUT: duration('positive').default(30_000),
  NEARSIDE_QUERY_TIMEOUT: duration('positive').default(30_000),
  NEARSIDE_ORIGIN_TIMEOUT: duration('positive').default(60_000),
  NEARSIDE_SYNC_TIMEOUT: duration('positive').default(10_000),
  NEARSIDE_MAX_BODY_BYTES: wholeNumber(1024, 512 * MIB).default(32 * MIB),
  NEARSIDE_MAX_RESPONSE_BYTES: wholeNumber(1024, 512 * MIB).default(16 * MIB),
  NEARSIDE_MAX_STEPS: wholeNumber(1, 10_000_000).default(100_000),
  NEARSIDE_MAX_CONDITION_DEPTH: wholeNumber(1, 500).default(64),
  NEARSIDE_MAX_STREAMS: wholeNumber(1, 100_000).default(1000),
  NEARSIDE_MAX_TRANSACTIONS: wholeNumber(1, 100_000).default(112),
  NEARSIDE_MAX_STORED_SQL: wholeNumber(1, 100_000).default(1000),
  NEARSIDE_MAX_STORED_SQL_BYTES: wholeNumber(1024, 512 * MIB).default(4 * MIB),
  NEARSIDE_MAX_QUEUED_READS: wholeNumber(1, 1_000_000).default(10_000),
})

export const SETTING_NAMES: string[] = Object.keys(variables.shape)

export interface Limits extends MemoryLimits {
  knownShapes: z.output<typeof variables>['NEARSIDE_KNOWN_SHAPES']
  clientMs: number
  transactions: number
  queryMs: number
  originMs: number
  syncSilenceMs: number
  bodyBytes: number
  responseBytes: number
  steps: number
  conditionDepth: number
  queuedReads: number
  streams: number
  cacheBytes: number
  storedSql: { count: number; chars: number }
}

export type WriteAck = z.output<typeof variables>['NEARSIDE_WRITE_ACK']

export interface Settings {
  databases: DatabaseSettings
  access: AccessSettings
  operators: OperatorSettings
  provision: ProvisionSettings | undefined
  webhook: WebhookSettings | undefined
  auditPath: string | undefined
  secret: string | undefined
  previousSecret: string | undefined
  replicaPath: string
  encryptionKey: string | undefined
  /** Whether the operator says that the data folder is on an encrypted disk. */
  isDiskEncrypted: boolean
  syncIntervalMs: number
  freshWithinMs: number | undefined
  syncBudget: SyncBudget
  writeAck: WriteAck
  transactions: z.output<typeof variables>['NEARSIDE_TRANSACTIONS']
  maxStalenessMs: number | undefined
  readers: number
  redis: { address: RedisAddress; channel: string; debounceMs: number } | undefined
  peer: {
    url: string | undefined
    /** The address to announce in place of the one by which Redis is reached. */
    address: string | undefined
    neighbours: z.output<typeof variables>['NEARSIDE_NEIGHBOURS']
  }
  host: string
  port: number
  /** Where metrics are served without a token. */
  metrics: { host: string; port: number } | undefined
  /** The share of local reads that are compared with the origin's answer. */
  verifiedShare: number
  region: string
  logLevel: z.output<typeof variables>['LOG_LEVEL']
  quiet: boolean
  tracing: TracingSettings | Error | undefined
  limits: Limits
}

/** Checks a group of settings, and throws one error that names every wrong setting. */
export function checkVariables<Schema extends z.ZodObject>(
  schema: Schema,
  environment: Environment,
  findConflicts: (environment: Environment) => string[] = () => [],
): z.output<Schema> {
  const problems: string[] = []
  for (const name of Object.keys(schema.shape)) {
    try {
      void environment[name]
    } catch (error) {
      problems.push(messageOf(error))
    }
  }
  // Other errors may only be a consequence of an ambiguous line of `.env`, so those lines are reported
  // alone.
  if (problems.length === 0) {
    const { data, error } = schema.safeParse(environment)
    for (const { path, message } of error?.issues ?? [])
      problems.push(`${String(path[0])} ${message}`)
    problems.push(...findConflicts(environment))
    if (data && problems.length === 0) return data
  }
  throw new UsageError(['Some settings are wrong:', ...problems].join('\n  '))
}

export function parseSettings(environment: Environment): Settings {
  const given = checkVariables(variables, environment, conflictsIn)
  return { ...arrange(given), tracing: tracingOf(environment) }
}

/** The settings for a command that serves nothing, and so needs no credential for callers. */
export function parseSettingsForCommand(environment: Environment): Settings {
  return parseSettings(withOverrides(environment, { NEARSIDE_HOST: '127.0.0.1' }))
}

function conflictsIn(environment: Environment): string[] {
  const problems = provisionConflicts(environment)
  if (!environment.TURSO_DATABASE_URL && !environment.NEARSIDE_DATABASES)
    problems.push('TURSO_DATABASE_URL is required')
  if (
    !CREDENTIALS.some((name) => environment[name]) &&
    !isLoopback(environment.NEARSIDE_HOST ?? '')
  ) {
    problems.push(
      'PROXY_AUTH_TOKEN is not set, so anyone could use the database: set it or another ' +
        'credential, or set NEARSIDE_HOST to a loopback address such as 127.0.0.1',
    )
  }
  return [...problems, ...accessConflicts(environment)]
}

function arrange(given: z.output<typeof variables>): Omit<Settings, 'tracing'> {
  const replicaPath = resolve(given.DB_FILEPATH.replace(/^file:(\/\/(?=\/))?/, ''))
  const audit = given.NEARSIDE_AUDIT_LOG ?? join(dirname(replicaPath), 'audit.jsonl')
  const memory = divideMemory(
    given.NEARSIDE_MEMORY_BYTES ?? availableMemory(),
    availableParallelism(),
    { cacheBytes: given.NEARSIDE_CACHE_BYTES, readers: given.NEARSIDE_READERS },
  )
  // On a small node, a request that could never fit is refused as too large, not with `NODE_BUSY`.
  const fitting = (bytes: number, copies: number): number =>
    Math.min(bytes, Math.floor((largestReservation(memory.workBytes) - MIB) / copies))
  return {
    databases: arrangeDatabases(given),
    access: arrangeAccess(given),
    operators: arrangeOperators(given),
    ...arrangeProvision(given),
    auditPath: audit.toLowerCase() === 'off' ? undefined : resolve(audit),
    secret: given.NEARSIDE_SECRET,
    previousSecret: given.NEARSIDE_SECRET_PREVIOUS,
    replicaPath,
    encryptionKey: given.DB_ENCRYPTION_KEY,
    isDiskEncrypted: given.NEARSIDE_DISK_ENCRYPTED,
    syncIntervalMs: given.TURSO_SYNC_INTERVAL,
    freshWithinMs: given.NEARSIDE_FRESH_WITHIN === 'off' ? undefined : given.NEARSIDE_FRESH_WITHIN,
    syncBudget: given.NEARSIDE_SYNC_BUDGET,
    writeAck: given.NEARSIDE_WRITE_ACK,
    transactions: given.NEARSIDE_TRANSACTIONS,
    maxStalenessMs: given.NEARSIDE_MAX_STALENESS,
    // The front needs a core, and a second reader keeps one slow query from holding up the rest.
    readers:
      given.NEARSIDE_READERS ??
      Math.min(Math.max(availableParallelism() - 1, 2), 4, memory.slowReads),
    redis: given.REDIS_CONNECTION_STRING
      ? {
          address: given.REDIS_CONNECTION_STRING,
          channel: given.REDIS_SYNC_CHANNEL,
          debounceMs: given.REDIS_SYNC_DEBOUNCE,
        }
      : undefined,
    peer: {
      url: given.NEARSIDE_PEER_URL,
      address: given.FLY_PRIVATE_IP,
      neighbours: given.NEARSIDE_NEIGHBOURS,
    },
    // Fly.io's private network is IPv6. `::` takes IPv4 too.
    host: withoutBrackets(given.NEARSIDE_HOST ?? (given.FLY_PRIVATE_IP ? '::' : '0.0.0.0')),
    port: given.PORT,
    metrics: given.NEARSIDE_METRICS_PORT
      ? { host: withoutBrackets(given.NEARSIDE_METRICS_HOST), port: given.NEARSIDE_METRICS_PORT }
      : undefined,
    verifiedShare: given.NEARSIDE_VERIFY_READS,
    region: given.REGION ?? given.FLY_REGION,
    logLevel: given.LOG_LEVEL,
    quiet: given.QUIET,
    limits: {
      ...memory,
      openDatabases: given.NEARSIDE_MAX_OPEN_DATABASES ?? memory.openDatabases,
      knownShapes: given.NEARSIDE_KNOWN_SHAPES,
      clientMs: given.NEARSIDE_CLIENT_TIMEOUT,
      transactions: given.NEARSIDE_MAX_TRANSACTIONS,
      queryMs: given.NEARSIDE_QUERY_TIMEOUT,
      originMs: given.NEARSIDE_ORIGIN_TIMEOUT,
      syncSilenceMs: given.NEARSIDE_SYNC_TIMEOUT,
      bodyBytes: fitting(given.NEARSIDE_MAX_BODY_BYTES, COPIES.body),
      responseBytes: fitting(given.NEARSIDE_MAX_RESPONSE_BYTES, COPIES.result),
      steps: given.NEARSIDE_MAX_STEPS,
      conditionDepth: given.NEARSIDE_MAX_CONDITION_DEPTH,
      queuedReads: given.NEARSIDE_MAX_QUEUED_READS,
      cacheBytes: given.NEARSIDE_CACHE_BYTES,
      streams: given.NEARSIDE_MAX_STREAMS,
      storedSql: {
        count: given.NEARSIDE_MAX_STORED_SQL,
        chars: given.NEARSIDE_MAX_STORED_SQL_BYTES,
      },
    },
  }
}

/** Every configured value that must never reach a log. */
export function secretsOf(settings: Settings): string[] {
  const { databases, access, secret, previousSecret, encryptionKey, redis } = settings
  const { password, parameters } = redis?.address ?? {}
  const tokens = [
    ...originsOf(databases).flatMap(({ token, customerKey }) => [token, customerKey]),
    databases.previousToken,
    password,
    parameters?.password,
    parameters?.sentinelPassword,
    settings.provision?.token,
    settings.webhook?.secret,
    ...access.tokens.map(({ value }) => value),
    ...access.jwtSecrets,
  ]
  return [...tokens, secret, previousSecret, encryptionKey].filter((value): value is string =>
    Boolean(value),
  )
}
