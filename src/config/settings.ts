import { isIP } from 'node:net'
import { availableParallelism } from 'node:os'
import { resolve } from 'node:path'
import { z } from 'zod'
import { UsageError } from '../errors.ts'
import type { Environment } from './environment.ts'
import {
  choice,
  duration,
  field,
  flag,
  label,
  type OriginAddress,
  parseOriginUrl,
  redisUrl,
  token,
  wholeNumber,
} from './fields.ts'

const MIB = 1024 * 1024
const SHORTEST_SECRET = 16

const variables = z.object({
  TURSO_DATABASE_URL: field(parseOriginUrl),
  TURSO_AUTH_TOKEN: token.optional(),
  PROXY_AUTH_TOKEN: token.optional(),
  TURSO_SYNC_INTERVAL: duration('positive').default(60_000),
  DB_FILEPATH: z.string().default('data/local.db'),
  DB_ENCRYPTION_KEY: z.string().optional(),
  REDIS_CONNECTION_STRING: redisUrl.optional(),
  REDIS_SYNC_CHANNEL: z.string().default('sync'),
  REDIS_SYNC_DEBOUNCE: duration('zero').default(0),
  PORT: wholeNumber(0, 65535).default(3000),
  REGION: label.optional(),
  FLY_REGION: label.default('default'),
  LOG_LEVEL: choice(['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent']).default('info'),
  QUIET: flag.default(false),
  // Accepted for Turso Edge POP's sake. Tokens are hidden whatever it says.
  LOG_HIDE_TOKEN: flag.optional(),
  NEARSIDE_HOST: z.string().default('0.0.0.0'),
  NEARSIDE_SECRET: z
    .string()
    .min(SHORTEST_SECRET, `must be at least ${SHORTEST_SECRET} characters`)
    .optional(),
  NEARSIDE_WRITE_ACK: choice(['replica', 'origin']).default('replica'),
  NEARSIDE_MAX_STALENESS: duration('positive').optional(),
  NEARSIDE_READERS: wholeNumber(1, 64).optional(),
  NEARSIDE_CACHE_BYTES: wholeNumber(0, 4096 * MIB).default(8 * MIB),
  NEARSIDE_QUERY_TIMEOUT: duration('positive').default(30_000),
  NEARSIDE_ORIGIN_TIMEOUT: duration('positive').default(60_000),
  NEARSIDE_SYNC_TIMEOUT: duration('positive').default(10_000),
  NEARSIDE_MAX_BODY_BYTES: wholeNumber(1024, 512 * MIB).default(32 * MIB),
  NEARSIDE_MAX_RESPONSE_BYTES: wholeNumber(1024, 512 * MIB).default(16 * MIB),
  NEARSIDE_MAX_STEPS: wholeNumber(1, 10_000_000).default(100_000),
  NEARSIDE_MAX_CONDITION_DEPTH: wholeNumber(1, 500).default(64),
  NEARSIDE_MAX_STREAMS: wholeNumber(1, 100_000).default(1000),
  NEARSIDE_MAX_STORED_SQL: wholeNumber(1, 100_000).default(1000),
  NEARSIDE_MAX_STORED_SQL_BYTES: wholeNumber(1024, 512 * MIB).default(4 * MIB),
  NEARSIDE_MAX_QUEUED_READS: wholeNumber(1, 1_000_000).default(10_000),
})

export const SETTING_NAMES: string[] = Object.keys(variables.shape)

export interface Limits {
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

export interface Settings {
  origin: OriginAddress
  proxyToken: string | undefined
  secret: string | undefined
  replicaPath: string
  encryptionKey: string | undefined
  syncIntervalMs: number
  writeAck: 'replica' | 'origin'
  maxStalenessMs: number | undefined
  readers: number
  redis: { url: string; channel: string; debounceMs: number } | undefined
  host: string
  port: number
  region: string
  logLevel: z.output<typeof variables>['LOG_LEVEL']
  quiet: boolean
  limits: Limits
}

/** Checks every setting, and throws one error that names all the wrong ones. */
export function parseSettings(environment: Environment): Settings {
  const result = variables.safeParse(environment)
  const problems = [
    ...(result.error?.issues.map((issue) => `${String(issue.path[0])} ${issue.message}`) ?? []),
    ...conflicts(environment),
  ]
  if (!result.success || problems.length > 0) {
    throw new UsageError(['Some settings are wrong:', ...problems].join('\n  '))
  }
  return arrange(result.data)
}

function conflicts(environment: Environment): string[] {
  const problems: string[] = []
  if (!environment.PROXY_AUTH_TOKEN && !isLoopback(environment.NEARSIDE_HOST ?? '')) {
    problems.push(
      'PROXY_AUTH_TOKEN is not set, so anyone could use the database: ' +
        'set it, or set NEARSIDE_HOST to a loopback address such as 127.0.0.1',
    )
  }
  return problems
}

function isLoopback(host: string): boolean {
  return isIP(host) === 4 ? host.startsWith('127.') : /^(localhost|::1|\[::1\])$/i.test(host)
}

function arrange(given: z.output<typeof variables>): Settings {
  const { url, token: tokenInUrl } = given.TURSO_DATABASE_URL
  return {
    origin: { url, token: tokenInUrl ?? given.TURSO_AUTH_TOKEN },
    proxyToken: given.PROXY_AUTH_TOKEN,
    secret: given.NEARSIDE_SECRET,
    replicaPath: resolve(given.DB_FILEPATH.replace(/^file:(\/\/(?=\/))?/, '')),
    encryptionKey: given.DB_ENCRYPTION_KEY,
    syncIntervalMs: given.TURSO_SYNC_INTERVAL,
    writeAck: given.NEARSIDE_WRITE_ACK,
    maxStalenessMs: given.NEARSIDE_MAX_STALENESS,
    // The front needs a core, and a second reader keeps one slow query from holding up the rest.
    readers: given.NEARSIDE_READERS ?? Math.min(Math.max(availableParallelism() - 1, 2), 4),
    redis: given.REDIS_CONNECTION_STRING
      ? {
          url: given.REDIS_CONNECTION_STRING,
          channel: given.REDIS_SYNC_CHANNEL,
          debounceMs: given.REDIS_SYNC_DEBOUNCE,
        }
      : undefined,
    host: given.NEARSIDE_HOST.replace(/^\[(.*)\]$/, '$1'),
    port: given.PORT,
    region: given.REGION ?? given.FLY_REGION,
    logLevel: given.LOG_LEVEL,
    quiet: given.QUIET,
    limits: {
      queryMs: given.NEARSIDE_QUERY_TIMEOUT,
      originMs: given.NEARSIDE_ORIGIN_TIMEOUT,
      syncSilenceMs: given.NEARSIDE_SYNC_TIMEOUT,
      bodyBytes: given.NEARSIDE_MAX_BODY_BYTES,
      responseBytes: given.NEARSIDE_MAX_RESPONSE_BYTES,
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
  const redisPassword = settings.redis && decodeURIComponent(new URL(settings.redis.url).password)
  const { origin, proxyToken, secret, encryptionKey } = settings
  return [origin.token, proxyToken, secret, encryptionKey, redisPassword].filter(
    (value): value is string => Boolean(value),
  )
}
