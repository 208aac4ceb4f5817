import type { JWTPayload } from 'jose'
import { z } from 'zod'
import type { AccessSettings } from '../config/access.ts'
import { everywhere, highestLevel, Level, levelOn, narrow, Refusal, type Rights } from './caller.ts'

/** From a verified token's claims to rights. Where two claims speak, the narrower wins. */

export const SCOPES = {
  'db:read': Level.read,
  'db:write': Level.write,
  'db:admin': Level.write,
} as const
export type Scope = keyof typeof SCOPES

const ACCESS = { ro: Level.read, roa: Level.read, rw: Level.write } as const
const GRANTS = { ...ACCESS, rwa: Level.write, ddl: Level.write } as const
const SCOPE_CLAIMS = ['scope', 'scp', 'permissions'] as const

const list = z.union([z.string(), z.array(z.string())]).nullish()
/** `tags` name groups that a node knows nothing of, so they grant nothing. */
const grant = z
  .strictObject({ ns: z.array(z.string()).nullish(), tags: z.array(z.string()).nullish() })
  .nullish()

const commonClaims = z.object({
  scope: list,
  scp: list,
  permissions: list,
  a: z.enum(['ro', 'rw', 'roa']).nullish(),
  // Turso Cloud's rules for single tables.
  perm: z.null().optional(),
})
const sqldClaims = commonClaims.extend({
  id: z.string().nullish(),
  p: z.strictObject({ ro: grant, rw: grant, roa: grant, rwa: grant, ddl: grant }).nullish(),
  // Turso Cloud's limit to one group of databases.
  gid: z.null().optional(),
})

function enforceable<T>(schema: z.ZodType<T>, payload: JWTPayload): T {
  const result = schema.safeParse(payload)
  if (result.success) return result.data
  const claim = String(result.error.issues[0]?.path[0])
  throw new Refusal(
    'unsupported',
    `The token's "${claim}" claim holds a rule that Nearside does not enforce`,
  )
}

function scopesIn(claims: z.output<typeof commonClaims>): Scope[] {
  const given = SCOPE_CLAIMS.flatMap((name) => claims[name] ?? []).flatMap((text) =>
    text.split(' '),
  )
  return (Object.keys(SCOPES) as Scope[]).filter((scope) => given.includes(scope))
}

function withinScopes(rights: Rights, scopes: Scope[]): Rights {
  const most = Math.max(Level.none, ...scopes.map((scope) => SCOPES[scope])) as Level
  return {
    ...narrow(rights, most),
    admin: scopes.includes('db:admin') && rights.all === Level.write,
  }
}

/** For a token of sqld's or Turso's kind. As there, one that says nothing may read and write. */
export function rightsOfSqldToken(payload: JWTPayload): Rights {
  const claims = enforceable(sqldClaims, payload)
  let rights = everywhere(ACCESS[claims.a ?? 'rw'])
  if (claims.p) {
    const named = new Map<string, Level>()
    for (const [kind, level] of Object.entries(GRANTS)) {
      for (const name of claims.p[kind as keyof typeof GRANTS]?.ns ?? []) {
        named.set(name, Math.max(level, named.get(name) ?? Level.none) as Level)
      }
    }
    rights = everywhere(Level.none, { named })
  } else if (claims.id != null) {
    rights = narrow(rights, Level.write, [claims.id])
  }
  return SCOPE_CLAIMS.some((name) => claims[name] != null)
    ? withinScopes(rights, scopesIn(claims))
    : rights
}

export function rightsOfProviderToken(
  payload: JWTPayload,
  defaultScope: Scope | undefined,
): Rights {
  const claims = enforceable(commonClaims, payload)
  const scopes = scopesIn(claims)
  return withinScopes(
    everywhere(ACCESS[claims.a ?? 'rw']),
    scopes.length === 0 && defaultScope ? [defaultScope] : scopes,
  )
}

/** Confines a token to the database that one of its claims names. */
export function confine(
  rights: Rights,
  payload: JWTPayload,
  { claim, md5 }: NonNullable<AccessSettings['ownership']>,
): { rights: Rights; owns: string | undefined } {
  const value = Object.hasOwn(payload, claim) ? payload[claim] : undefined
  const text = typeof value === 'string' || Number.isSafeInteger(value) ? String(value) : ''
  const owns = text ? (md5 ? Bun.MD5.hash(text, 'hex') : text) : undefined
  const level = owns ? levelOn(rights, owns) : Level.none
  return { rights: { ...narrow(rights, level, owns ? [owns] : []), admin: rights.admin }, owns }
}

/** The highest scope that the rights amount to. */
export function scopeOf(rights: Rights): Scope | undefined {
  if (rights.admin) return 'db:admin'
  return ([undefined, 'db:read', 'db:write'] as const)[highestLevel(rights)]
}
