import { join } from 'node:path'
import { LRUCache } from 'lru-cache'
import { z } from 'zod'
import { readStored, replaceFile } from '../config/stored.ts'
import { NearsideError } from '../errors.ts'
import type { RedisClient } from '../notices/redis-clients.ts'
import type { RedisLink } from '../notices/redis-link.ts'

export const login = z.object({
  v: z.literal(1),
  id: z.string(),
  account: z.string(),
  /** A hash that changes with the account's password, which ends the login. */
  credential: z.string(),
  /** A hash of the device's cookie and browser. */
  device: z.string(),
  address: z.string(),
  browser: z.string(),
  createdAt: z.number(),
  usedAt: z.number(),
  /** The number of its one good refresh token. */
  rotation: z.number(),
})

export type Login = z.output<typeof login>

/** Where logins and short-lived counts are kept. Never in the user's database. */
export interface OperatorStore {
  /** When its memory of counts begins, in Unix milliseconds. */
  readonly countsSince: number
  logins(): Promise<Login[]>
  add(login: Login): Promise<void>
  /**
   * Replaces a login only if it is still there at that rotation, so that an ended login never comes
   * back.
   */
  replace(login: Login, rotation: number): Promise<boolean>
  remove(id: string): Promise<void>
  /** Adds one, and gives the count. The count lasts this long from its first. */
  count(key: string, lastsMs: number): Promise<number>
  clear(key: string): Promise<void>
}

const file = z.object({ version: z.literal(1), logins: z.array(login) })

export class FolderStore implements OperatorStore {
  readonly countsSince = Date.now()
  readonly #path: string
  readonly #logins = new Map<string, Login>()
  readonly #counts = new LRUCache<string, { count: number }>({ max: 50_000, ttl: 1 })

  constructor(folder: string) {
    this.#path = join(folder, 'nearside-logins.json')
    // If it cannot be read, operators log in again.
    for (const each of readStored(file, this.#path)?.logins ?? []) this.#logins.set(each.id, each)
  }

  async logins(): Promise<Login[]> {
    return [...this.#logins.values()]
  }

  async add(login: Login): Promise<void> {
    this.#logins.set(login.id, login)
    this.#save()
  }

  async replace(login: Login, rotation: number): Promise<boolean> {
    if (this.#logins.get(login.id)?.rotation !== rotation) return false
    await this.add(login)
    return true
  }

  async remove(id: string): Promise<void> {
    if (this.#logins.delete(id)) this.#save()
  }

  async count(key: string, lastsMs: number): Promise<number> {
    const known = this.#counts.get(key)
    if (known) return ++known.count
    this.#counts.set(key, { count: 1 }, { ttl: lastsMs })
    return 1
  }

  async clear(key: string): Promise<void> {
    this.#counts.delete(key)
  }

  #save(): void {
    replaceFile(this.#path, JSON.stringify({ version: 1, logins: [...this.#logins.values()] }))
  }
}

const REPLACE = `local stored = redis.call('HGET', KEYS[1], ARGV[1])
if not stored or cjson.decode(stored).rotation ~= tonumber(ARGV[3]) then return 0 end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
return 1`
const COUNT = `local count = redis.call('INCR', KEYS[1])
if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
return count`

function unavailable(): never {
  throw new NearsideError(
    'REDIS_UNAVAILABLE',
    503,
    'Logins and nonces are kept in Redis, which does not answer or refuses. An admin token still works.',
  )
}

export class RedisStore implements OperatorStore {
  readonly countsSince = 0
  readonly #link: RedisLink
  readonly #key: string

  constructor(link: RedisLink) {
    this.#link = link
    this.#key = link.key('logins')
  }

  async logins(): Promise<Login[]> {
    const stored = await this.#run((redis) => redis.hvals(this.#key))
    return stored.flatMap((text) => login.safeParse(JSON.parse(text)).data ?? [])
  }

  async add(login: Login): Promise<void> {
    await this.#run((redis) => redis.hset(this.#key, login.id, JSON.stringify(login)))
  }

  async replace(login: Login, rotation: number): Promise<boolean> {
    const args = [login.id, JSON.stringify(login), rotation]
    return (await this.#run((redis) => redis.eval(REPLACE, 1, this.#key, ...args))) === 1
  }

  async remove(id: string): Promise<void> {
    await this.#run((redis) => redis.hdel(this.#key, id))
  }

  async count(key: string, lastsMs: number): Promise<number> {
    return Number(await this.#run((redis) => redis.eval(COUNT, 1, this.#link.key(key), lastsMs)))
  }

  async clear(key: string): Promise<void> {
    await this.#run((redis) => redis.del(this.#link.key(key)))
  }

  #run<T>(work: (redis: RedisClient) => Promise<T>): Promise<T> {
    return this.#link.run('keep logins', work).catch(unavailable)
  }
}
