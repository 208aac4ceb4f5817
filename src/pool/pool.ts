import { availableParallelism } from 'node:os'
import { LRUCache } from 'lru-cache'
import type { Limits } from '../config/settings.ts'
import { NearsideError } from '../errors.ts'
import type { Outcome, ReplicaFile, Task } from '../ipc/messages.ts'
import { taskText } from '../ipc/wire.ts'
import type { Log } from '../observe/log.ts'
import { ReaderCursor } from './held-cursor.ts'
import {
  type Answer,
  type Asker,
  firstSql,
  isMaintenance,
  QueryTimeout,
  type Read,
} from './read.ts'
import { BATCH_SIZE, ReadQueue } from './read-queue.ts'
import type { ReaderProcess } from './reader-process.ts'
import { Readers } from './readers.ts'

/** How often busy readers are looked at. When a job is seen twice, new reads go elsewhere. */
const WATCH_MS = 2
/**
 * How long a job may run before the rest of its batch goes elsewhere too. A reader that merely lost
 * its core is back sooner.
 */
const SHARE_OUT_MS = 6
const WATCH_SLOW_MS = 20
const MAINTAIN_MS = 500
/**
 * How long a read runs before it counts as slow: it then has its reader to itself, and a spare is
 * started.
 */
const SLOW_MS = 20
const DEMOTE_MS = 100
const STUCK_MS = 2000
/** How long reads of a file are held back for running ones to end. */
const DRAIN_MS = 25
/** How many readers work at once: one for each core but the front's. */
const MOST_WORKING = Math.max(availableParallelism() - 1, 1)
const MOST_CLOSED_FILES = 64
const MOST_INTERRUPTIONS = 2
const NO_READER: Outcome = { fallback: 'no-reader' }
const NODE: Asker = { owner: '', abandoned: () => false }

/** Runs reads in the reader processes, so that no read holds up another for long. */
export class ReaderPool {
  readonly #readers: Readers
  readonly #queue = new ReadQueue()
  /** SQL that has crashed a reader. */
  readonly #crashers = new LRUCache<string, true>({ max: 100 })
  /** SQL that was slow when it last ran, with its owner: another's tables may be small. */
  readonly #slowSql = new LRUCache<string, true>({ max: 100 })
  readonly #limits: Limits
  readonly #mostReaders: number
  readonly #log: Log
  readonly #maintenance: Timer
  #watching: { timer: Timer; everyMs: number } | undefined
  #flushing = false

  constructor(size: number, limits: Limits, log: Log) {
    this.#limits = limits
    this.#log = log
    this.#mostReaders = size + limits.slowReads
    const events = {
      ready: () => this.#dispatch(),
      answered: this.#answered.bind(this),
      died: this.#died.bind(this),
    }
    this.#readers = new Readers(size, limits, events, log)
    this.#readers.maintain(this.#mostReaders)
    this.#maintenance = setInterval(() => this.#maintain(), MAINTAIN_MS)
  }

  get restarts(): number {
    return this.#readers.restarts
  }

  /** Whether no reader is running, and none will start. */
  get areFailing(): boolean {
    return this.#readers.failing
  }

  /** Runs a task in a reader. Rejects with `QueryTimeout`, or when too many reads are waiting. */
  run(
    file: ReplicaFile,
    task: Task,
    { owner, abandoned }: Asker = NODE,
    text: string = taskText(task),
    contentVersion = 0,
  ): Promise<Answer> {
    const maintenance = isMaintenance(task)
    if (!maintenance && this.#queue.length >= this.#limits.queuedReads) {
      const message = `${this.#queue.length} reads are already waiting on this node`
      const refusal = new NearsideError('TOO_MANY_READS', 429, message)
      const displaced = this.#queue.displace(owner)
      if (!displaced) return Promise.reject(refusal)
      displaced.reject(refusal)
    }
    const deadline = maintenance
      ? Number.POSITIVE_INFINITY
      : performance.now() + this.#limits.queryMs
    return new Promise((resolve, reject) => {
      const sql = firstSql(task)
      const read = {
        file,
        task,
        owner,
        text,
        contentVersion,
        sql,
        deadline,
        abandoned,
        interruptions: 0,
        resolve,
        reject,
      }
      if (
        !maintenance &&
        this.#slowSql.size > 0 &&
        this.#slowSql.has(owner + sql) &&
        this.#runAside(read)
      )
        return
      this.#queue.add(read)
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
        ({ slowRead, inFlight }) =>
          slowRead?.file === file || inFlight.some((read) => read?.file === file),
      )
    const stays = (reader: ReaderProcess): boolean => {
      const since = reader.cursor?.heldSince
      return !evict || (since !== undefined && performance.now() - since < this.#limits.queryMs)
    }
    if (users().some((reader) => reader.slowRead && stays(reader))) return undefined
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

  /**
   * Has readers let go of a file that will not be read again. Only a reader's end frees its
   * descriptors and its space.
   */
  forget(file: ReplicaFile, soon: boolean): void {
    for (const reader of this.#readers.all) {
      if (reader.files.delete(file.id) && (soon || ++reader.closedFiles >= MOST_CLOSED_FILES))
        reader.role = 'retiring'
    }
  }

  async close(): Promise<void> {
    clearInterval(this.#maintenance)
    clearTimeout(this.#watching?.timer)
    await this.#readers.close()
  }

  /** Gives a read that is known to be slow a reader that is kept for such, if one is idle. */
  #runAside(read: Read): boolean {
    const reader = this.#readers.all.find(({ role, isIdle }) => role === 'slow-reads' && isIdle)
    if (!reader || this.#queue.isPaused(read)) return false
    reader.state = { is: 'slow', read }
    reader.run([read], ({ sql }) => this.#crashers.has(sql))
    this.#watch(WATCH_SLOW_MS)
    return true
  }

  #dispatch(): void {
    if (this.#queue.length === 0) return
    if (this.#readers.failing) {
      for (const read of this.#queue.remove(() => true)) read.resolve(NO_READER)
    }
    for (let reader = this.#choose(); reader && this.#queue.length > 0; reader = this.#choose()) {
      const occupied = this.#readers.occupied
      const reads = this.#queue.take(occupied, occupied.length < this.#limits.slowReads)
      if (reads.length === 0) break
      reader.run(reads, ({ sql }) => this.#crashers.has(sql))
      this.#watch(WATCH_MS)
    }
  }

  /**
   * The reader for the next batch, if one should take it. More readers at work than there are cores
   * would only make the batches smaller.
   */
  #choose(): ReaderProcess | undefined {
    const free = this.#readers.all.filter(({ state }) => state.is === 'available')
    const staying = free.filter(({ role }) => role === 'general')
    let chosen: ReaderProcess | undefined
    for (const reader of (staying.length > 0 ? staying : free).slice(0, MOST_WORKING)) {
      if (reader.inFlight.length < (chosen?.inFlight.length ?? BATCH_SIZE)) chosen = reader
    }
    return chosen
  }

  #answered(reader: ReaderProcess, outcomes: Outcome[], halted: boolean): void {
    if (reader.cursor) {
      if (!reader.cursor.receive(outcomes[0] as Outcome)) return
      reader.state = { is: 'available' }
    } else {
      const reads = reader.inFlight.splice(0, outcomes.length)
      reader.answered += outcomes.length
      if (reader.slowRead && !halted)
        this.#slowSql.delete(reader.slowRead.owner + reader.slowRead.sql)
      reader.state = { is: 'available' }
      if (halted) {
        this.#queue.putBack(reader.inFlight.splice(0))
        reader.send('resume')
      }
      for (const [index, outcome] of outcomes.entries()) {
        if (outcome.more) this.#hold(reader, reads[index], outcome)
        else reads[index]?.resolve(outcome)
      }
    }
    if (reader.role === 'retiring') this.#readers.maintain(this.#mostReaders)
    this.#dispatch()
  }

  #hold(reader: ReaderProcess, read: Read | undefined, outcome: Outcome): void {
    const rest = new ReaderCursor(reader, this.#limits.queryMs)
    const mayHold = read !== undefined && this.#readers.occupied.length < this.#limits.slowReads
    reader.state = { is: 'cursor', cursor: rest, read: mayHold ? read : undefined }
    if (mayHold) {
      read.resolve({ ...outcome, rest })
      this.#readers.maintain(this.#mostReaders)
    } else {
      rest.stop()
      read?.resolve(NO_READER)
    }
    this.#watch(WATCH_SLOW_MS)
  }

  #died(reader: ReaderProcess): void {
    const running = reader.running()
    const culprit = reader.inFlight[running]
    if (culprit) this.#crashers.set(culprit.sql, true)
    if (reader.state.is !== 'starting') this.#log.warn('A reader died and is being replaced')
    else this.#readers.noteFailedStart('It ended at once. The temp folder must allow execution.')
    this.#abort(reader, running)
  }

  /** Kills a reader, and runs its reads again. The one at `running` fails with `error`, if given. */
  #abort(reader: ReaderProcess, running: number, error?: unknown): Promise<unknown> {
    const batch = reader.inFlight.splice(0)
    const culprit = batch[running]
    if (culprit && (error || ++culprit.interruptions > MOST_INTERRUPTIONS)) {
      batch[running] = undefined
      if (error) culprit.reject(error)
      else culprit.resolve(NO_READER)
    }
    reader.cursor?.fail(error)
    this.#queue.putBack(batch)
    this.#readers.restarts++
    const exited = this.#readers.remove(reader)
    this.#readers.maintain(this.#mostReaders)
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
      for (const { slowRead, cursor, inFlight } of this.#readers.all) {
        if (slowRead || cursor) this.#watch(WATCH_SLOW_MS)
        else if (inFlight.length > 0) this.#watch(WATCH_MS)
      }
    }
    this.#watching = { timer: setTimeout(look, everyMs), everyMs }
  }

  #inspect(reader: ReaderProcess, now: number): void {
    const overdue = reader.cursor?.overdue(now)
    if (overdue) this.#abort(reader, -1, overdue)
    const { inFlight, watched } = reader
    if (inFlight.length === 0 || now - reader.activeAt < WATCH_MS) return
    const index = reader.running()
    const job = reader.answered + index
    if (job !== watched.job || watched.since < reader.activeAt) {
      reader.watched = { job, since: now }
      return
    }
    if (reader.state.is === 'available') reader.state = { is: 'stalled' }
    this.#dispatch()
    const read = inFlight[index]
    // Between jobs for this long, it is stopped or stuck.
    if (!read && now - watched.since > STUCK_MS) this.#abort(reader, -1)
    if (!read || now - watched.since < SHARE_OUT_MS) return
    if (now > read.deadline || read.abandoned()) {
      this.#abort(reader, index, new QueryTimeout(this.#limits.queryMs))
      return
    }
    this.#queue.putBack(inFlight.filter((other) => other !== read))
    reader.inFlight = inFlight.map((other) => (other === read ? read : undefined))
    // The probes end before a spare would be ready.
    if (now - watched.since > SLOW_MS && read.task.kind !== 'evaluate')
      reader.state = { is: 'slow', read }
    if (now - watched.since > DEMOTE_MS && !isMaintenance(read.task)) {
      reader.demote()
      this.#slowSql.set(read.owner + read.sql, true)
    }
    if (reader.slowRead) this.#readers.maintain(this.#mostReaders)
    this.#dispatch()
  }

  /**
   * Frees a reader when slow reads have taken them all. Of the owner that has most, the newest gives
   * way and waits its turn.
   */
  #makeRoom(): void {
    const occupied = this.#readers.occupied
    if (occupied.length < this.#mostReaders || !this.#queue.hasOrdinary) return
    const heldBy = ({ slowRead }: ReaderProcess): number =>
      occupied.filter((each) => each.slowRead?.owner === slowRead?.owner).length
    const [newest] = occupied
      .filter(({ cursor }) => !cursor)
      .sort((a, b) => heldBy(b) - heldBy(a) || b.activeAt - a.activeAt)
    if (!newest?.slowRead) return
    this.#queue.addSlow(newest.slowRead)
    newest.inFlight = []
    this.#abort(newest, -1)
  }

  #maintain(): void {
    const now = performance.now()
    const late = (read: Read): boolean => now > read.deadline || read.abandoned()
    for (const read of this.#queue.remove(late)) read.reject(new QueryTimeout(this.#limits.queryMs))
    this.#readers.maintain(this.#mostReaders)
    this.#dispatch()
  }
}
