import { z } from 'zod'
import {
  duration,
  field,
  json,
  type OriginAddress,
  parseOriginUrl,
  secret,
  token,
  wholeNumber,
} from './fields.ts'

/** The settings that say which databases a node serves. */

export const PLACEHOLDER = '{database}'
/** A sample name that takes the placeholder's place while a URL is checked. */
const STAND_IN = 'name-of-the-database'

/** A valid database name is safe as a folder's name on any file system, a path segment and a host's label. */
export const DATABASE_NAME = /^[a-z0-9](?:[a-z0-9_-]{0,61}[a-z0-9])?$/
export const NAME_RULE =
  'lower-case letters, digits, - and _, at most 63, with a letter or digit at each end'

const name = z.string().regex(DATABASE_NAME, `must be ${NAME_RULE}`)

function parseTemplate(text: string): OriginAddress {
  const address = parseOriginUrl(text.replaceAll(PLACEHOLDER, STAND_IN))
  if (new URL(address.url).hostname.split('.').at(-1)?.includes(STAND_IN)) {
    throw new Error(`must have a fixed domain after ${PLACEHOLDER}`)
  }
  if (/[{}]|%7B/i.test(address.url)) throw new Error(`takes no placeholder but ${PLACEHOLDER}`)
  return { ...address, url: address.url.replaceAll(STAND_IN, PLACEHOLDER) }
}

const listedDatabase = z.strictObject({
  url: field(parseOriginUrl),
  token: token.optional(),
  remote_encryption_key: token.optional(),
})

export const databaseVariables = z.object({
  TURSO_DATABASE_URL: field(parseTemplate).optional(),
  TURSO_AUTH_TOKEN: token.optional(),
  TURSO_AUTH_TOKEN_PREVIOUS: secret.pipe(token).optional(),
  TURSO_REMOTE_ENCRYPTION_KEY: token.optional(),
  NEARSIDE_DATABASE_NAME: name.default('default'),
  NEARSIDE_DATABASES: json(
    z.record(name, listedDatabase, {
      error: (issue) =>
        issue.code === 'invalid_key' ? `is not a name: use ${NAME_RULE}` : undefined,
    }),
  ).optional(),
  NEARSIDE_DATABASE_DOMAIN: z
    .string()
    .regex(/^(\*?\.)?[a-z0-9][a-z0-9.-]*$/i, 'must be a domain name')
    .optional(),
  NEARSIDE_DATABASE_IDLE: duration('positive').default(300_000),
  NEARSIDE_MAX_OPEN_DATABASES: wholeNumber(1, 100_000).optional(),
  NEARSIDE_DISK_BUDGET_BYTES: wholeNumber(1, Number.MAX_SAFE_INTEGER).optional(),
})

export interface DatabaseSettings {
  /** The database for requests that name no database. It is always open. */
  main: { name: string; origin: OriginAddress } | undefined
  listed: Map<string, OriginAddress>
  /** The origin of databases that open on demand. Its URL holds the placeholder. */
  template: OriginAddress | undefined
  /** Another token of the origin. It is never sent, but the secret derived from it is accepted. */
  previousToken: string | undefined
  domain: string | undefined
  idleMs: number
  diskBudget: number | undefined
}

export function arrangeDatabases(given: z.output<typeof databaseVariables>): DatabaseSettings {
  const address = given.TURSO_DATABASE_URL
  const origin = address && {
    url: address.url,
    token: address.token ?? given.TURSO_AUTH_TOKEN,
    customerKey: given.TURSO_REMOTE_ENCRYPTION_KEY,
  }
  const isTemplate = origin?.url.includes(PLACEHOLDER)
  const listed = Object.entries(given.NEARSIDE_DATABASES ?? {})
  return {
    main: origin && !isTemplate ? { name: given.NEARSIDE_DATABASE_NAME, origin } : undefined,
    listed: new Map(
      listed.map(([name, { url, token, remote_encryption_key: customerKey }]) => [
        name,
        { url: url.url, token: token ?? url.token, customerKey },
      ]),
    ),
    template: isTemplate ? origin : undefined,
    previousToken: given.TURSO_AUTH_TOKEN_PREVIOUS,
    domain: given.NEARSIDE_DATABASE_DOMAIN?.toLowerCase().replace(/^\*?\./, ''),
    idleMs: given.NEARSIDE_DATABASE_IDLE,
    diskBudget: given.NEARSIDE_DISK_BUDGET_BYTES,
  }
}

export function originsOf({ main, listed, template }: DatabaseSettings): OriginAddress[] {
  return [main?.origin, template, ...listed.values()].filter((origin) => origin !== undefined)
}

/** The origin of any database but the main database. The caller has validated the name. */
export function addressOf(
  { listed, template }: DatabaseSettings,
  name: string,
): OriginAddress | undefined {
  return (
    listed.get(name) ??
    (template && { ...template, url: template.url.replaceAll(PLACEHOLDER, name) })
  )
}
