import { createClient } from '@libsql/client/http'
import { ACCOUNTS_SCHEMA, accountActions } from './accounts.ts'
import type { Action } from './action.ts'
import { SHOP_SCHEMA, shopActions } from './shop.ts'

export const SCHEMA: string = ACCOUNTS_SCHEMA + SHOP_SCHEMA

/** One user's visit, with a stock client of this database. */
export function visitOf(url: string, authToken: string | undefined): Action[] {
  const client = createClient({ url, authToken })
  return [...accountActions(client), ...shopActions(client)]
}

export { relationalSql } from './blog.ts'
