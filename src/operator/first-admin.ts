import { randomBytes } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { z } from 'zod'
import type { Account } from '../config/operators.ts'
import type { RedisLink } from '../notices/redis-link.ts'

const stored = z.object({ version: z.literal(1), hash: z.string() })

function hashIn(read: () => string): string | undefined {
  try {
    return stored.parse(JSON.parse(read())).hash
  } catch {
    return undefined
  }
}

/**
 * The admin of a node that has no accounts set. Nodes that share a Redis share the first one made.
 * The password is given only when it is new.
 */
export async function firstAdmin(
  folder: string,
  link: RedisLink | undefined,
): Promise<{ account: Account; password?: string }> {
  const path = join(folder, 'nearside-admin.json')
  const kept = hashIn(() => readFileSync(path, 'utf8'))
  const password = randomBytes(15).toString('base64url')
  // The password is random, so its hash need not be slow.
  const own = kept ?? (await Bun.password.hash(password, { algorithm: 'bcrypt', cost: 4 }))
  const text = (hash: string): string => `${JSON.stringify({ version: 1, hash })}\n`
  const fleets = await link?.commands
    .setnx(link.key('admin'), text(own))
    .then(() => link.commands.get(link.key('admin')))
    .catch(() => null)
  const hash = hashIn(() => fleets ?? '') ?? own
  try {
    if (hash !== kept) writeFileSync(path, text(hash), { mode: 0o600 })
  } catch {
    // The next start makes another.
  }
  return {
    account: { name: 'admin', role: 'admin', hash },
    password: !kept && hash === own ? password : undefined,
  }
}
