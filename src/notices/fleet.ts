import { z } from 'zod'
import { parseStored } from '../config/stored.ts'
import type { RedisLink } from './redis-link.ts'

const BEAT_MS = 3000
/** How long a node may be silent before it counts as gone. It allows for clocks that differ. */
const SILENT_MS = 15_000
const FORGOTTEN_MS = 5 * 60_000

const heartbeat = z.object({
  v: z.literal(1),
  id: z.string(),
  at: z.number(),
  region: z.string(),
  version: z.string(),
  databases: z.number(),
  /** The age of its main database's replica, else of its oldest. */
  age: z.number().nullable(),
  position: z.string().nullable(),
  local: z.boolean(),
  lastError: z.string().nullable(),
  requestsPerSecond: z.number(),
  meanMs: z.number().nullable(),
})
const order = z.object({ v: z.literal(1), node: z.string(), rebuild: z.string() })

export type Heartbeat = z.output<typeof heartbeat>
export type Member = Heartbeat & { silent: boolean }

/** The nodes that share a Redis channel. Without Redis it is this node alone. */
export class Fleet {
  readonly #link: RedisLink | undefined
  readonly #own: () => Heartbeat
  readonly #beating: Timer | undefined

  constructor(
    link: RedisLink | undefined,
    own: () => Heartbeat,
    onRebuild: (database: string) => void,
  ) {
    this.#link = link
    this.#own = own
    if (!link) return
    const beat = (): void => {
      const status = own()
      link.commands.hset(link.key('nodes'), status.id, JSON.stringify(status)).catch(() => {})
    }
    const onOrder = (message: string): void => {
      const parsed = parseStored(order, message)
      if (parsed?.node === own().id) onRebuild(parsed.rebuild)
    }
    link.subscribe(link.key('orders'), onOrder, beat)
    this.#beating = setInterval(beat, BEAT_MS)
  }

  /** The nodes of the fleet, this one first. */
  async members(): Promise<Member[]> {
    const own = this.#own()
    const link = this.#link
    const stored = (await link?.commands.hgetall(link.key('nodes')).catch(() => undefined)) ?? {}
    const others: Member[] = []
    for (const [id, text] of Object.entries(stored)) {
      const beat = parseStored(heartbeat, text)
      if (!beat || id === own.id) continue
      if (own.at - beat.at > FORGOTTEN_MS)
        link?.commands.hdel(link.key('nodes'), id).catch(() => {})
      else others.push({ ...beat, silent: own.at - beat.at > SILENT_MS })
    }
    return [
      { ...own, silent: false },
      ...others.sort((a, b) => (a.region + a.id).localeCompare(b.region + b.id)),
    ]
  }

  /** Tells another node to rebuild a replica, and says whether Redis took the order. */
  async orderRebuild(node: string, database: string): Promise<boolean> {
    const message = JSON.stringify({ v: 1, node, rebuild: database })
    return (
      (await this.#link?.commands
        .publish(this.#link.key('orders'), message)
        .then(Boolean, () => false)) ?? false
    )
  }

  async leave(): Promise<void> {
    clearInterval(this.#beating)
    await this.#link?.commands.hdel(this.#link.key('nodes'), this.#own().id).catch(() => {})
  }
}
