import type { Client } from '@libsql/client/http'
import { betterAuth } from 'better-auth'
import { drizzleAdapter } from 'better-auth/adapters/drizzle'
import { drizzle } from 'drizzle-orm/libsql/http'
import { integer, sqliteTable, text } from 'drizzle-orm/sqlite-core'
import { type Action, expectThat } from './action.ts'

/** Signing up and checking a session with better-auth, on its Drizzle adapter. */

export const ACCOUNTS_SCHEMA = `
  CREATE TABLE user (id TEXT PRIMARY KEY, createdAt INTEGER, updatedAt INTEGER, name TEXT,
    email TEXT UNIQUE, emailVerified INTEGER, image TEXT);
  CREATE TABLE session (id TEXT PRIMARY KEY, createdAt INTEGER, updatedAt INTEGER, expiresAt INTEGER,
    token TEXT UNIQUE, ipAddress TEXT, userAgent TEXT, userId TEXT REFERENCES user ON DELETE CASCADE);
  CREATE TABLE account (id TEXT PRIMARY KEY, createdAt INTEGER, updatedAt INTEGER, accountId TEXT,
    providerId TEXT, password TEXT, accessToken TEXT, refreshToken TEXT, idToken TEXT, scope TEXT,
    accessTokenExpiresAt INTEGER, refreshTokenExpiresAt INTEGER,
    userId TEXT REFERENCES user ON DELETE CASCADE);
  CREATE TABLE verification (id TEXT PRIMARY KEY, createdAt INTEGER, updatedAt INTEGER,
    identifier TEXT, value TEXT, expiresAt INTEGER);`

const MOMENT = { mode: 'timestamp_ms' } as const
const common = { id: text().primaryKey(), createdAt: integer(MOMENT), updatedAt: integer(MOMENT) }
const schema = {
  user: sqliteTable('user', {
    ...common,
    name: text(),
    email: text(),
    emailVerified: integer({ mode: 'boolean' }),
    image: text(),
  }),
  session: sqliteTable('session', {
    ...common,
    expiresAt: integer(MOMENT),
    token: text(),
    ipAddress: text(),
    userAgent: text(),
    userId: text(),
  }),
  account: sqliteTable('account', {
    ...common,
    accountId: text(),
    providerId: text(),
    password: text(),
    accessToken: text(),
    refreshToken: text(),
    idToken: text(),
    scope: text(),
    accessTokenExpiresAt: integer(MOMENT),
    refreshTokenExpiresAt: integer(MOMENT),
    userId: text(),
  }),
  verification: sqliteTable('verification', {
    ...common,
    identifier: text(),
    value: text(),
    expiresAt: integer(MOMENT),
  }),
}

export function accountActions(client: Client): Action[] {
  // A real password hash would add the same tenth of a second to every contender.
  const hash = async (password: string): Promise<string> => Bun.SHA256.hash(password, 'hex')
  const auth = betterAuth({
    baseURL: 'http://localhost',
    secret: crypto.randomUUID(),
    database: drizzleAdapter(drizzle(client), { provider: 'sqlite', schema }),
    emailAndPassword: {
      enabled: true,
      password: { hash, verify: async (given) => given.hash === (await hash(given.password)) },
    },
    telemetry: { enabled: false },
  })
  let visitor = { email: '', cookie: '' }
  const signUp = async (): Promise<void> => {
    const email = `${crypto.randomUUID()}@example.com`
    const body = { email, name: 'Ana', password: 'a long enough password' }
    const { headers } = await auth.api.signUpEmail({ body, returnHeaders: true })
    visitor = { email, cookie: headers.getSetCookie()[0]?.split(';')[0] ?? '' }
  }
  const checkSession = async (): Promise<void> => {
    const session = await auth.api.getSession({ headers: new Headers({ cookie: visitor.cookie }) })
    expectThat(session?.user.email === visitor.email, 'the new session was not found')
  }
  return [
    { name: 'Sign up', run: signUp },
    { name: 'Session check, straight after', run: checkSession },
    { name: 'Session check', run: checkSession },
  ]
}
