import { DATABASE_NAME, NAME_RULE, PLACEHOLDER } from '../config/databases.ts'
import { loadEnvironment, tidy } from '../config/environment.ts'
import { parseOriginUrl, parseToken } from '../config/fields.ts'
import { codeOf, messageOf, UsageError } from '../errors.ts'
import { adviceFor } from '../origin/advice.ts'

export interface TargetOptions {
  url?: string
  token?: string
}

/** A node or an origin that a command talks to. */
export interface Target {
  url: string
  token: string | undefined
}

const REQUEST_MS = 15_000

/** A target answered with a status that is not a success. */
export class Refusal extends UsageError {
  readonly status: number

  constructor(message: string, status: number) {
    super(message)
    this.status = status
  }
}

/**
 * Builds a target. A database's name goes in the URL's placeholder if it has one, else in a node's
 * path.
 */
function checked(
  given: string,
  token: string | undefined,
  source: string,
  database?: string,
): Target {
  if (database !== undefined && !DATABASE_NAME.test(database))
    throw new UsageError(`--database takes ${NAME_RULE}.`)
  const isTemplate = given.includes(PLACEHOLDER)
  if (isTemplate && !database)
    throw new UsageError(`${source} has ${PLACEHOLDER} in it, so give --database.`)
  try {
    if (token) parseToken(token)
  } catch (error) {
    throw new UsageError(`The token ${messageOf(error)}.`)
  }
  try {
    const { url, token: inUrl } = parseOriginUrl(given.replaceAll(PLACEHOLDER, database ?? ''))
    return { url: database && !isTemplate ? `${url}/db/${database}` : url, token: token ?? inUrl }
  } catch (error) {
    throw new UsageError(`${source} ${messageOf(error)}`)
  }
}

/** The flags, else `DATABASE_URL` and `DATABASE_TOKEN`, else the `TURSO_` pair. */
export function databaseTarget(options: TargetOptions, database?: string): Target {
  const { url, token } = tidy({ url: options.url, token: options.token })
  const env = loadEnvironment()
  if (url) return checked(url, token ?? env.DATABASE_TOKEN, '--url', database)
  // Grow pairs DATABASE_URL with TURSO_AUTH_TOKEN.
  if (env.DATABASE_URL)
    return checked(
      env.DATABASE_URL,
      token ?? env.DATABASE_TOKEN ?? env.TURSO_AUTH_TOKEN,
      'DATABASE_URL',
      database,
    )
  if (env.TURSO_DATABASE_URL)
    return checked(
      env.TURSO_DATABASE_URL,
      token ?? env.TURSO_AUTH_TOKEN,
      'TURSO_DATABASE_URL',
      database,
    )
  throw new UsageError('Give --url, or set DATABASE_URL or TURSO_DATABASE_URL.')
}

/**
 * The target of commands that only a node can answer. Beside a node's own settings, they mean that
 * node.
 */
export function nodeTarget(options: TargetOptions): Target {
  const env = loadEnvironment()
  if (options.url || env.DATABASE_URL) return databaseTarget(options)
  const own = env.NEARSIDE_ADMIN_TOKEN ?? env.PROXY_AUTH_TOKEN ?? env.NEARSIDE_READ_TOKEN
  return checked(`http://127.0.0.1:${env.PORT ?? 3000}`, options.token ?? own, 'PORT')
}

export function noAnswer(url: string, error: unknown): UsageError {
  const advice = adviceFor(error)
  const cause = codeOf(error) || messageOf(error)
  return new UsageError(`${url} does not answer (${cause})${advice ? `. ${advice}` : ''}`)
}

/** Sends a request to a target, and gives the response only if it is a success. */
export async function ask(
  { url, token }: Target,
  path: string,
  init: RequestInit = {},
): Promise<Response> {
  let response: Response
  try {
    const headers = token ? { authorization: `Bearer ${token}` } : undefined
    response = await fetch(url + path, {
      headers,
      signal: AbortSignal.timeout(REQUEST_MS),
      ...init,
    })
  } catch (error) {
    throw noAnswer(url, error)
  }
  if (response.ok) return response
  const body = (await response.json().catch(() => ({}))) as { message?: string; error?: string }
  throw new Refusal(
    `${url}${path} answered ${response.status}: ${body.message ?? body.error ?? response.statusText}`,
    response.status,
  )
}
