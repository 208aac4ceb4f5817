import type { Command } from 'commander'
import { loadEnvironment, tidy } from '../config/environment.ts'
import { parseOriginUrl } from '../config/fields.ts'
import { codeOf, messageOf, UsageError } from '../errors.ts'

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

export function withTarget(command: Command): Command {
  return command
    .option('--url <url>', 'the node or origin to use')
    .option('--token <token>', 'its token')
}

function checked(url: string, token: string | undefined, source: string): Target {
  try {
    const address = parseOriginUrl(url)
    return { url: address.url, token: token ?? address.token }
  } catch (error) {
    throw new UsageError(`${source} ${messageOf(error)}`)
  }
}

/** The flags, else `DATABASE_URL` and `DATABASE_TOKEN`, else the `TURSO_` pair. */
export function databaseTarget(options: TargetOptions): Target {
  const { url, token } = tidy({ ...options })
  const env = loadEnvironment()
  if (url) return checked(url, token ?? env.DATABASE_TOKEN, '--url')
  // Grow pairs DATABASE_URL with TURSO_AUTH_TOKEN.
  if (env.DATABASE_URL)
    return checked(
      env.DATABASE_URL,
      token ?? env.DATABASE_TOKEN ?? env.TURSO_AUTH_TOKEN,
      'DATABASE_URL',
    )
  if (env.TURSO_DATABASE_URL)
    return checked(env.TURSO_DATABASE_URL, token ?? env.TURSO_AUTH_TOKEN, 'TURSO_DATABASE_URL')
  throw new UsageError('Give --url, or set DATABASE_URL or TURSO_DATABASE_URL.')
}

/** For commands that only a node can answer. Beside a node's own settings, they mean that node. */
export function nodeTarget(options: TargetOptions): Target {
  const env = loadEnvironment()
  if (options.url || env.DATABASE_URL) return databaseTarget(options)
  const own = env.NEARSIDE_ADMIN_TOKEN ?? env.PROXY_AUTH_TOKEN ?? env.NEARSIDE_READ_TOKEN
  return checked(`http://127.0.0.1:${env.PORT ?? 3000}`, options.token ?? own, 'PORT')
}

/** Gives the response only if it is a success. */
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
    throw new UsageError(`${url} does not answer (${codeOf(error) || messageOf(error)})`)
  }
  if (response.ok) return response
  const body = (await response.json().catch(() => ({}))) as { message?: string; error?: string }
  throw new UsageError(
    `${url}${path} answered ${response.status}: ${body.message ?? body.error ?? response.statusText}`,
  )
}
