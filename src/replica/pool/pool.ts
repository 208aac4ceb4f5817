import { availableParallelism } from 'node:os'
import { LRUCache } from 'lru-cache'
import type { Limits } from '../../config/settings.ts'
import { NearsideError } from '../../errors.ts'
import type { Log } from '../../observe/log.ts'
import type { Outcome, ReplicaFile, Task } from '../messages.ts'
import { ReaderCursor } from './held-cursor.ts'
import { type Answer, firstSql, QueryTimeout, type Read } from './read.ts'
import { ReadQueue } from './read-queue.ts'
import type { ReaderProcess } from './reader-process.ts'
import { Readers } from './readers.ts'

/** How often busy readers are looked at. A job seen twice has its batch shared out. */
const WATCH_MS = 2
const WATCH_HOGS_MS = 20
const TEND_MS = 500
/** A read that has run this long has its reader to itself, and a spare is started. */
const SLOW_MS = 20
const DEMOTE_MS = 500
/** Slow reads and long cursors that may run at once. Others wait their turn. */
const MOST_HOGS = Math.max(4, availableParallelism())
/** How long reads of a file are held back for running ones to end. */
const DRAIN_MS = 25
const MOST_MISHAPS = 2
const NO_READER: Outcome = { doubt: 'no-reader' }
const never = (): boolean => false

/** Runs reads in the reader processes, so that no read holds up another for long. */
export class ReaderPool {
  readonly #readers: Readers
  readonly #queue = new ReadQueue()
  readonly #cursors = new Map<ReaderProcess, ReaderCursor>()
  /** SQL that has crashed a reader. */
  readonly #crashers = new LRUCache<string, true>({ max: 100 })
  readonly #limits: Limits
  readonly #mostReaders: number
  readonly #log: Log
  readonly #tending: Timer
  #watching: { timer: Timer; everyMs: number } | undefined
  #flushing = false

  constructor(size: number, limits: Limits, log: Log) {
    this.#limits = limits
    this.#log = log
    this.#mostReaders = size + MOST_HOGS
    const events = {
      ready: () => this.#dispatch(),
      answered: this.#answered.bind(this),
      died: this.#died.bind(this),
    }
    this.#readers = new Readers(size, limits.responseBytes, events, log)
    this.#readers.tend(this.#mostReaders)
    this.#tending = setInterval(() => this.#tend(), TEND_MS)
  }

  get restarts(): number {
    return this.#readers.restarts
  }

  /** Rejects with `QueryTimeout`, or when too many reads are waiting. */
  run(file: ReplicaFile, task: Task, abandoned: () => boolean = never): Promise<Answer> {
    const upkeep = task.kind === 'check' || task.kind === 'checkpoint'
    if (!upkeep && this.#queue.length >= this.#limits.queuedReads) {
      const message = `${this.#queue.length} reads are already waiting on this node`
      return Promise.reject(new NearsideError('TOO_MANY_READS', 429, message))
    }
    const deadline = upkeep ? Number.POSITIVE_INFINITY : performance.now() + this.#limits.queryMs
    return new Promise((resolve, reject) => {
      const sql = firstSql(task)
      this.#queue.add({ file, task, sql, deadline, abandoned, mishaps: 0, resolve, reject })
      if (this.#flushing) return
      // All the requests of one turn of the event loop travel in one message.
      this.#flushing = true
      setImmediate(() => {
        this.#flushing = false
        this.#dispatch()
      })
    })
  }

  /**
   * Clears a file of readers, which a truncating checkpoint needs, and returns what lets them back.
   * With `evict`, slow reads are killed and run again afterwards. Without, they make it give up, as
   * does a cursor that is still within the query time-out.
   */
  async clear(file: ReplicaFile, evict: boolean): Promise<(() => void) | undefined> {
    const users = (): ReaderProcess[] =>
      this.#readers.all.filter(
        ({ hog, batch }) => hog?.file === file || batch?.some((read) => read?.file === file),
      )
    const stays = (reader: ReaderProcess): boolean => {
      const since = this.#cursors.get(reader)?.heldSince
      return !evict || (since !== undefined && performance.now() - since < this.#limits.queryMs)
    }
    if (users().some((reader) => reader.hog && stays(reader))) return undefined
    this.#queue.pause(file)
    const resume = (): void => {
      this.#queue.resume(file)
      this.#dispatch()
    }
    const deadline = performance.now() + DRAIN_MS
    while (users().length > 0 && performance.now() < deadline) await Bun.sleep(1)
    if (users().some(stays)) return void resume()
    await Promise.all(users().map((reader) => this.#abort(reader, reader.running())))
    return resume
  }

  /** The file is gone. Readers that have it open retire, which frees its space. */
  forget(file: ReplicaFile): void {
    for (const reader of this.#readers.all) if (reader.files.has(file.id)) reader.retiring = true
  }

  async close(): Promise<void> {
    clearInterval(this.#tending)
    clearTimeout(this.#watching?.timer)
    await this.#readers.close()
  }

  #dispatch(): void {
    if (this.#queue.length === 0) return
    if (this.#readers.failing) {
      for (const read of this.#queue.remove(() => true)) read.resolve(NO_READER)
    }
    for (const reader of this.#readers.all) {
      if (!reader.idle) continue
      const hogs = this.#readers.hogged
      const reads = this.#queue.take(hogs, hogs.length < MOST_HOGS)
      if (reads.length === 0) break
      reader.run(reads, ({ sql }) => this.#crashers.has(sql))
      this.#watch(WATCH_MS)
    }
  }

  #answered(reader: ReaderProcess, outcomes: Outcome[]): void {
    const cursor = this.#cursors.get(reader)
    if (cursor) {
      if (!cursor.receive(outcomes[0] as Outcome)) return
      this.#cursors.delete(reader)
    }
    const batch = reader.batch ?? []
    reader.batch = reader.hog = undefined
    this.#queue.putBack(batch.slice(outcomes.length))
    for (const [index, outcome] of outcomes.entries()) {
      if (outcome.more) this.#hold(reader, batch[index], outcome)
      else batch[index]?.resolve(outcome)
    }
    if (reader.retiring) this.#readers.tend(this.#mostReaders)
    this.#dispatch()
  }

  #hold(reader: ReaderProcess, read: Read | undefined, outcome: Outcome): void {
    const rest = new ReaderCursor(reader, this.#limits.queryMs)
    const wanted = read && this.#readers.hogged.length < MOST_HOGS
    this.#cursors.set(reader, rest)
    if (wanted) {
      reader.hog = read
      read.resolve({ ...outcome, rest })
      this.#readers.tend(this.#mostReaders)
    } else {
      reader.batch = []
      rest.stop()
      read?.resolve(NO_READER)
    }
    this.#watch(WATCH_HOGS_MS)
  }

  #died(reader: ReaderProcess, running: number): void {
    const culprit = reader.batch?.[running]
    if (culprit) this.#crashers.set(culprit.sql, true)
    if (reader.ready) this.#log.warn('A reader died and is being replaced')
    else this.#readers.noteFailedStart('It ended at once. The temp folder must allow execution.')
    this.#abort(reader, running)
  }

  /** Kills a reader, and runs its reads again. The one at `running` fails with `error`, if given. */
  #abort(reader: ReaderProcess, running: number, error?: unknown): Promise<unknown> {
    const batch = reader.batch ?? []
    const culprit = batch[running]
    if (culprit && (error || ++culprit.mishaps > MOST_MISHAPS)) {
      batch[running] = undefined
      if (error) culprit.reject(error)
      else culprit.resolve(NO_READER)
    }
    this.#cursors.get(reader)?.fail(error)
    this.#cursors.delete(reader)
    this.#queue.putBack(batch)
    this.#readers.restarts++
    const exited = this.#readers.remove(reader)
    this.#readers.tend(this.#mostReaders)
    this.#dispatch()
    return exited
  }

  #watch(everyMs: number): void {
    if (this.#watching && this.#watching.everyMs <= everyMs) return
    clearTimeout(this.#watching?.timer)
    const look = (): void => {
      this.#watching = undefined
      const now = performance.now()
      for (const reader of this.#readers.all) this.#inspect(reader, now)
      this.#makeRoom()
      for (const { hog, batch } of this.#readers.all) {
        if (hog || batch) this.#watch(hog ? WATCH_HOGS_MS : WATCH_MS)
      }
    }
    this.#watching = { timer: setTimeout(look, everyMs), everyMs }
  }

  #inspect(reader: ReaderProcess, now: number): void {
    const overdue = this.#cursors.get(reader)?.overdue(now)
    if (overdue) this.#abort(reader, -1, overdue)
    const { batch, watched } = reader
    if (overdue || !batch || now - reader.sentAt < WATCH_MS) return
    const index = reader.running()
    const read = batch[index]
    if (!read && now - reader.sentAt > this.#limits.queryMs) this.#abort(reader, -1)
    if (index !== watched.index) reader.watched = { index, since: now }
    if (index !== watched.index || !read) return
    if (now > read.deadline || read.abandoned()) {
      this.#abort(reader, index, new QueryTimeout(this.#limits.queryMs))
      return
    }
    this.#queue.putBack(batch.filter((other) => other !== read))
    reader.batch = batch.map((other) => (other === read ? read : undefined))
    if (now - watched.since > SLOW_MS) reader.hog = read
    if (now - watched.since > DEMOTE_MS) reader.demote()
    if (reader.hog) this.#readers.tend(this.#mostReaders)
    this.#dispatch()
  }

  /** When slow reads have taken every reader, the newest gives way and waits its turn. */
  #makeRoom(): void {
    const hogs = this.#readers.hogged
    if (hogs.length < this.#mostReaders || !this.#queue.hasOrdinary) return
    const [newest] = hogs.filter(({ batch }) => batch).sort((a, b) => b.sentAt - a.sentAt)
    if (!newest?.hog) return
    this.#queue.addSlow(newest.hog)
    newest.batch = undefined
    this.#abort(newest, -1)
  }

  #tend(): void {
    const now = performance.now()
    const late = (read: Read): boolean => now > read.deadline || read.abandoned()
    for (const read of this.#queue.remove(late)) read.reject(new QueryTimeout(this.#limits.queryMs))
    this.#readers.tend(this.#mostReaders)
    this.#dispatch()
  }
}
