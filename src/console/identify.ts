import { randomBytes } from 'node:crypto'
import { deleteCookie, getCookie, setCookie } from 'hono/cookie'
import { AuthError, type Caller, everywhere, Level, permanent } from '../access/caller.ts'
import { type Device, LIFETIME_SECONDS, type Tokens } from '../operator/logins.ts'
import { clientAddress, networkOf } from '../server/address.ts'
import { authenticate, bearerToken } from '../server/authentication.ts'
import type { RouteContext } from '../server/route-context.ts'
import type { OperatorServices } from './services.ts'

const COOKIE = { prefix: 'host', httpOnly: true, sameSite: 'Strict' } as const
const DEVICE_SECONDS = 400 * 86_400

export interface Operator {
  caller: Caller
  /** The operator's role, or null for a token that is not an admin's. */
  role: 'admin' | 'viewer' | null
  login?: { id: string; account: string }
}

export function cookie(c: RouteContext, name: 'access' | 'refresh' | 'device'): string | undefined {
  return getCookie(c, `nearside_${name}`, 'host')
}

export function deviceOf(c: RouteContext, { settings }: OperatorServices): Device {
  const address = clientAddress(c, settings.access)
  return {
    secret: cookie(c, 'device') ?? randomBytes(24).toString('base64url'),
    browser: c.req.header('user-agent')?.slice(0, 300) ?? '',
    address,
    network: networkOf(address),
  }
}

export function giveCookies(c: RouteContext, tokens: Tokens, { secret }: Device): void {
  setCookie(c, 'nearside_access', tokens.access, { ...COOKIE, maxAge: LIFETIME_SECONDS.access })
  setCookie(c, 'nearside_refresh', tokens.refresh, { ...COOKIE, maxAge: LIFETIME_SECONDS.refresh })
  setCookie(c, 'nearside_device', secret, { ...COOKIE, maxAge: DEVICE_SECONDS })
}

export function takeCookies(c: RouteContext): void {
  for (const name of ['nearside_access', 'nearside_refresh']) deleteCookie(c, name, COOKIE)
}

/**
 * Refuses a request that another site made. SameSite does not keep out a sibling domain, or another
 * port of the same host.
 */
export function refuseCrossSite(c: RouteContext): void {
  const site = c.req.header('sec-fetch-site')
  const origin = c.req.header('origin')
  const foreign = site
    ? site !== 'same-origin' && site !== 'none'
    : origin !== undefined && URL.parse(origin)?.host !== c.req.header('host')
  if (foreign) throw new AuthError('forbidden', 'Requests from other sites are refused')
}

function operatorNamed(subject: string, role: 'admin' | 'viewer'): Operator {
  const rights = everywhere(role === 'admin' ? Level.write : Level.read, {
    admin: role === 'admin',
  })
  return { role, caller: permanent(subject, rights, []) }
}

/** Who is calling the admin API: by a signature, else a token, else a login. */
export async function identify(
  c: RouteContext,
  services: OperatorServices,
  body: Uint8Array,
): Promise<Operator> {
  const request = c.req.raw
  if (request.headers.has('x-signature') || request.headers.has('x-client-id')) {
    return operatorNamed(`client:${await services.signedRequests.verify(request, body)}`, 'admin')
  }
  const token = bearerToken(request.headers)
  const access = cookie(c, 'access')
  if (token || !access) {
    const caller = await authenticate(services, token, () =>
      clientAddress(c, services.settings.access),
    )
    return { caller, role: caller.rights.admin ? 'admin' : null }
  }
  const { account, login } = await services.logins.resume(access, deviceOf(c, services))
  return { ...operatorNamed(`operator:${account.name}`, account.role), login }
}
