import type { MemoryBudget } from '../../memory-budget.ts'
import { Close, type SocketSession } from './session.ts'

/** Past this many the oldest goes, so that new callers still get in. */
const MOST_STRANGERS = 512
const WATCH_MS = 4
/** How much the process may grow, beyond what requests have reserved, while a socket has sent no hello. */
const MOST_GROWTH_BYTES = 16 * 1024 * 1024

/**
 * The sockets whose caller is not known yet. Bun takes in a whole message before it shows any of it, so
 * one that a stranger leaves unfinished can only be noticed by the memory that it takes.
 */
export class Strangers {
  /** Oldest first. */
  readonly #sockets = new Map<SocketSession, { bytesAtOpen: number; mostReserved: number }>()
  readonly #memory: MemoryBudget
  #watch: Timer | undefined

  constructor(memory: MemoryBudget) {
    this.#memory = memory
  }

  add(session: SocketSession): void {
    this.#sockets.set(session, {
      bytesAtOpen: process.memoryUsage.rss(),
      mostReserved: this.#memory.usedBytes,
    })
    this.#watch ??= setInterval(() => this.#look(), WATCH_MS).unref()
    for (const oldest of this.#sockets.keys()) {
      if (this.#sockets.size <= MOST_STRANGERS) break
      this.#sockets.delete(oldest)
      if (!oldest.isGreeted) oldest.close(Close.tryLater, 'Too many sockets have sent no hello')
    }
  }

  remove(session: SocketSession): void {
    this.#sockets.delete(session)
  }

  #look(): void {
    const bytes = process.memoryUsage.rss()
    for (const [session, watched] of this.#sockets) {
      // What a request has given back stays in the process for a while, as garbage.
      watched.mostReserved = Math.max(watched.mostReserved, this.#memory.usedBytes)
      const growth = bytes - watched.bytesAtOpen - watched.mostReserved
      if (session.isGreeted) this.#sockets.delete(session)
      else if (growth > MOST_GROWTH_BYTES && session.isAwaitingHello) session.cut()
    }
    if (this.#sockets.size > 0) return
    clearInterval(this.#watch)
    this.#watch = undefined
  }
}
