import { appendFileSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { z } from 'zod'
import { parseStored, replaceFile } from '../config/stored.ts'
import { codeOf, messageOf, UsageError } from '../errors.ts'
import type { RedisClient } from '../notices/redis-clients.ts'
import type { RedisLink } from '../notices/redis-link.ts'
import type { Log } from '../observe/log.ts'

/**
 * One revocation. `until` is when the token would have expired, in Unix milliseconds, or 0 for
 * never.
 */
const entry = z.object({ v: z.literal(1), id: z.string(), until: z.number() })

/** A revocation is also published, and each new subscription merges, so this is only a last resort. */
const MERGE_EVERY_MS = 600_000
/** How long a starting node, or a caller that revokes, waits for Redis. */
const REDIS_PATIENCE_MS = 1000

const isOver = (until: number): boolean => until !== 0 && until < Date.now()
const line = (id: string, until: number): string => `${JSON.stringify({ v: 1, id, until })}\n`

/**
 * Revoked tokens. Each node keeps all of them on its disk and merges them with Redis both ways, so
 * neither a node that was down nor a Redis that has restarted loses any.
 */
export class Revocations {
  /** Called for each id that is new to this node. */
  onAdded: (id: string) => void = () => {}
  readonly #entries = new Map<string, number>()
  readonly #path: string
  readonly #log: Log
  /** Merges with Redis, and says whether that worked. */
  #merge: (() => Promise<boolean>) | undefined
  /** Revocations that the other nodes have not been told of. */
  readonly #unsent = new Set<string>()

  constructor(folder: string, log: Log) {
    this.#path = join(folder, 'nearside-revocations.jsonl')
    this.#log = log
    let text = ''
    try {
      text = readFileSync(this.#path, 'utf8')
      // A crash can tear the last line, and only that one.
      for (const each of text.split('\n').slice(0, -1)) {
        const { id, until } = entry.parse(JSON.parse(each))
        if (!isOver(until)) this.#entries.set(id, until)
      }
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return
      throw new UsageError(
        `${this.#path} cannot be read, so revoked tokens would work again. Restore or delete it.`,
      )
    }
    const compacted = Array.from(this.#entries, ([id, until]) => line(id, until)).join('')
    if (compacted === text) return
    this.#write(() => replaceFile(this.#path, compacted))
  }

  includesAny(ids: readonly string[]): boolean {
    return this.#entries.size > 0 && ids.some((id) => this.#entries.has(id))
  }

  /**
   * Revokes a token, and says whether Redis has that yet. If not, Redis gets it when it is back.
   */
  async add(id: string, expiresAt: number): Promise<boolean> {
    const until = Number.isFinite(expiresAt) ? expiresAt : 0
    this.#keep(id, until)
    if (!this.#merge) return false
    this.#unsent.add(id)
    return this.#merge()
  }

  /** Starts merging with Redis. Resolves when Redis's entries are in, or after a short wait. */
  async share(link: RedisLink): Promise<void> {
    const key = link.key('revoked')
    const merged = Promise.withResolvers<void>()
    const merge = link.maintain('share revocations', (redis) =>
      this.#mergeWith(redis, key).then(merged.resolve),
    )
    this.#merge = merge
    const onMessage = (message: string): void => {
      const revoked = parseStored(entry, message)
      if (revoked) this.#keep(revoked.id, revoked.until)
      else merge()
    }
    link.subscribe(key, onMessage, merge)
    setInterval(merge, MERGE_EVERY_MS).unref()
    await Promise.race([merged.promise, Bun.sleep(REDIS_PATIENCE_MS)])
  }

  async #mergeWith(redis: RedisClient, key: string): Promise<void> {
    const theirs = new Map(Object.entries(await redis.hgetall(key)))
    for (const [id, until] of theirs) this.#keep(id, Number(until) || 0)
    const over = [...this.#entries].filter(([, until]) => isOver(until)).map(([id]) => id)
    for (const id of over) this.#entries.delete(id)
    const news = [...this.#entries].filter(([id]) => !theirs.has(id) || this.#unsent.has(id))
    for (const [id] of news) this.#unsent.add(id)
    if (news.length > 0) await redis.hset(key, Object.fromEntries(news))
    await Promise.all(news.map(([id, until]) => redis.publish(key, line(id, until))))
    for (const [id] of news) this.#unsent.delete(id)
    if (over.length > 0) await redis.hdel(key, ...over)
  }

  #keep(id: string, until: number): void {
    const known = this.#entries.get(id)
    if (known === 0 || (known !== undefined && until !== 0 && known >= until)) return
    this.#entries.set(id, until)
    if (known === undefined) this.onAdded(id)
    this.#write(() => appendFileSync(this.#path, line(id, until), { mode: 0o600, flush: true }))
  }

  #write(work: () => void): void {
    try {
      work()
    } catch (error) {
      this.#log.error({ cause: messageOf(error) }, 'Revocations could not be written to disk')
    }
  }
}
