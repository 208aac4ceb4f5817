import { type Child, spawnChild } from '../../ipc/child.ts'
import type { FromSyncer, SyncRequest } from '../../ipc/messages.ts'

/** A sync blocks its process, so this many databases can wait on their origins at once. */
const MOST_SYNCERS = 8
/** How long a sync waits for a busy syncer before another is started. */
const PATIENCE_MS = 60
const SPARE_IDLE_MS = 10_000
/** The addon never gives descriptors back, so a syncer with this many replicas left behind ends. */
const MOST_LEFT_BEHIND = 32

/** When all are busy, a sync that has heard nothing for this long gives way. */
const GIVE_WAY_MS = 300

export interface Borrower {
  readonly signal: AbortSignal
  readonly silentMs: number
  fail(error: unknown): void
}

/** The addon itself reported a failure. */
export class SyncerError extends Error {}

/** One syncer process. */
export class Syncer {
  /** Handles of the replicas that it has opened. */
  readonly handles = new Set<number>()
  /** Replicas that it has open and will not sync again. */
  leftBehind = 0
  alive = true
  idleSince = 0
  borrower: Borrower | undefined
  readonly #child: Child<SyncRequest>
  readonly #ready = Promise.withResolvers<void>()
  #reply: PromiseWithResolvers<number | undefined> | undefined

  constructor(environment: Record<string, string>) {
    const onReply = (reply: FromSyncer): void => {
      if (reply === 'ready') this.#ready.resolve()
      else if ('error' in reply) this.#reply?.reject(new SyncerError(reply.error))
      else this.#reply?.resolve(reply.frame)
    }
    this.#child = spawnChild('syncer', [], onReply, environment)
    this.#child.exited.then(() => {
      this.alive = false
      this.#reply?.reject(new Error('the syncer died'))
    })
  }

  /** Gives the last frame, under protocol v1. */
  sync(message: SyncRequest): Promise<number | undefined> {
    this.handles.add(message.handle)
    this.#reply = Promise.withResolvers()
    this.#ready.promise.then(() => this.#child.send(message))
    return this.#reply.promise
  }

  kill(): Promise<unknown> {
    this.alive = false
    this.#child.kill()
    return this.#child.exited
  }
}

/** Lends syncer processes to replicas, one sync at a time. */
export class SyncerPool {
  /** Syncers that died, or were killed over a failed sync. */
  restarts = 0
  readonly #all = new Set<Syncer>()
  readonly #idle = new Set<Syncer>()
  readonly #waiting: ((syncer: Syncer) => void)[] = []
  readonly #prepare: () => Record<string, string>
  readonly #trimming = setInterval(() => this.#trim(), SPARE_IDLE_MS)

  /** `prepare` makes what a syncer needs before it opens a replica, and gives its environment. */
  constructor(prepare: () => Record<string, string>) {
    this.#prepare = prepare
  }

  /** Starts one ahead of need. */
  warm(): void {
    if (this.#all.size === 0) this.giveBack(this.#start())
  }

  /**
   * Prefers the syncer that already has the replica open under `handle`. A retry makes no other sync
   * give way, or databases whose origins all hang would keep doing so to each other.
   */
  async borrow(handle: number, borrower: Borrower, isRetry: boolean): Promise<Syncer> {
    const syncer = await this.#find(handle, borrower, isRetry)
    syncer.borrower = borrower
    return syncer
  }

  async #find(handle: number, { signal }: Borrower, isRetry: boolean): Promise<Syncer> {
    for (;;) {
      signal.throwIfAborted()
      for (const syncer of this.#idle) if (!syncer.alive) this.giveBack(syncer)
      const idle = [...this.#idle]
      const chosen = idle.find((syncer) => syncer.handles.has(handle)) ?? idle[0]
      if (chosen) {
        if (!chosen.handles.has(handle)) this.#prepare()
        this.#idle.delete(chosen)
        return chosen
      }
      if (this.#all.size === 0) return this.#start()
      const freed = await this.#nextFreed()
      if (freed) return freed
      if (this.#all.size < MOST_SYNCERS) return this.#start()
      const stuck = isRetry
        ? undefined
        : this.#all.values().find(({ borrower }) => (borrower?.silentMs ?? 0) > GIVE_WAY_MS)
      if (!stuck) continue
      stuck.borrower?.fail(
        new Error("it was waiting for its origin, and gave way to another database's"),
      )
      this.#all.delete(stuck)
      return this.#start()
    }
  }

  giveBack(syncer: Syncer, retire = false): void {
    syncer.borrower = undefined
    if (!syncer.alive) this.restarts++
    if (!syncer.alive || retire || syncer.leftBehind >= MOST_LEFT_BEHIND) {
      this.#end(syncer)
      return
    }
    syncer.idleSince = performance.now()
    const waiter = this.#waiting.shift()
    if (waiter) waiter(syncer)
    else this.#idle.add(syncer)
  }

  /** The handle will not be used again. */
  forget(handle: number, soon: boolean): void {
    for (const syncer of this.#all) {
      if (!syncer.handles.delete(handle)) continue
      syncer.leftBehind += soon ? MOST_LEFT_BEHIND : 1
      if (syncer.leftBehind >= MOST_LEFT_BEHIND && this.#idle.has(syncer)) this.#end(syncer)
    }
  }

  async close(): Promise<void> {
    clearInterval(this.#trimming)
    await Promise.all([...this.#all].map((syncer) => this.#end(syncer)))
  }

  #nextFreed(): Promise<Syncer | undefined> {
    return new Promise((resolve) => {
      const timer = setTimeout(() => {
        this.#waiting.splice(this.#waiting.indexOf(take), 1)
        resolve(undefined)
      }, PATIENCE_MS)
      const take = (syncer: Syncer): void => {
        clearTimeout(timer)
        resolve(syncer)
      }
      this.#waiting.push(take)
    })
  }

  #start(): Syncer {
    const syncer = new Syncer(this.#prepare())
    this.#all.add(syncer)
    return syncer
  }

  #end(syncer: Syncer): Promise<unknown> {
    this.#all.delete(syncer)
    this.#idle.delete(syncer)
    return syncer.kill()
  }

  #trim(): void {
    for (const syncer of this.#idle) {
      const unused = performance.now() - syncer.idleSince > SPARE_IDLE_MS
      if (unused && this.#all.size > 1) this.#end(syncer)
    }
  }
}
