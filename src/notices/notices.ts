import { z } from 'zod'
import type { RedisLink } from './redis-link.ts'

const notice = z.object({ v: z.literal(1), node: z.string(), db: z.string() })

/** Tells other nodes of writes, and hears of theirs. Notices are hints, and may be lost. */
export class Notices {
  readonly counts = { sent: 0, received: 0 }
  readonly #link: RedisLink
  readonly #channel: string
  readonly #node: string
  /** Databases whose notice Redis has not taken. */
  readonly #unsent = new Set<string>()

  /** `onNotice` gets no name when any database may have changed. */
  constructor(link: RedisLink, channel: string, node: string, onNotice: (name?: string) => void) {
    this.#link = link
    this.#channel = channel
    this.#node = node
    const onMessage = (message: string): void => {
      const parsed = parse(message)
      if (!parsed || parsed.node === node) return
      this.counts.received++
      onNotice(parsed.db)
    }
    link.subscribe(channel, onMessage, () => onNotice())
    link.commands.on('ready', () => {
      for (const name of [...this.#unsent]) this.publish(name)
    })
  }

  publish(database: string): void {
    this.#unsent.delete(database)
    const message = JSON.stringify({ v: 1, node: this.#node, db: database })
    this.#link.commands.publish(this.#channel, message).then(
      () => this.counts.sent++,
      () => this.#unsent.add(database),
    )
  }
}

function parse(message: string): { node?: string; db?: string } | undefined {
  if (message.trim() === 'sync') return {}
  try {
    const json = JSON.parse(message)
    // A later version's notice still means that something changed.
    return notice.safeParse(json).data ?? (json.v > 1 ? {} : undefined)
  } catch {
    return undefined
  }
}
