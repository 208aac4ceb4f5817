import { messageOf } from '../errors.ts'
import { NO_INDEX, type Task } from '../ipc/messages.ts'
import { taskText } from '../ipc/wire.ts'
import type { Log } from '../observe/log.ts'
import type { Answer } from '../pool/read.ts'
import type { SchemaObject } from '../sql/schema-reach.ts'
import { Bookmarks } from './bookmarks.ts'
import { Coverage, SYNC_WAIT_MS } from './coverage.ts'
import { Schedule } from './schedule.ts'
import { Store } from './store/store.ts'
import { DatabaseMissing, type Upstream } from './sync/follower.ts'
import { SyncerError } from './sync/syncers.ts'
import { Synchronizer } from './sync/synchronizer.ts'
import type { Workers } from './workers.ts'

export interface ReplicaOptions {
  name: string
  path: string
  encryptionKey: string | undefined
  syncIntervalMs: number
  writeAck: 'replica' | 'origin'
  maxStalenessMs: number | undefined
  engine: OriginEngine
}

/** What a replica needs to know of the origin's SQL engine. */
export interface OriginEngine {
  /** See `ReplicaFile.differing`. */
  differing(): readonly string[]
  /** Call after a good sync, with sqld's name for its run before and after it. */
  synced(runBefore: string | null, run: string | null): Promise<void> | undefined
}

/** Why reads are not local. */
export type Obstacle = 'no-replica' | 'checking' | 'uncovered-write' | 'too-stale' | 'not-synced'

export interface Facts {
  protocol: 1 | 2 | null
  generation: number | undefined
  /** The frame, after its generation if there is one. */
  position: string | null
  /** Bytes received by the sync that is running. */
  syncing: number | null
  bytes: number
  walBytes: number
}

const PROGRESS_EVERY_MS = 2000
const FAILED_INTERVALS = 3
/** A query can report damage that is not there, as a full-text index out of step with its table does. */
const CHECK_EVERY_MS = 60_000

let states = 0
const newState = (): number => ++states

/** One database's local copy: keeps it fresh, and knows when it may be read. */
export class Replica {
  readonly schedule: Schedule
  readonly coverage: Coverage
  readonly bookmarks: Bookmarks
  onSynced: (succeeded: boolean, ms: number) => void = () => {}
  lastError: string | undefined
  /** The origin says that there is no such database. */
  isMissing = false
  readonly #options: ReplicaOptions
  readonly #origin: Upstream
  readonly #workers: Workers
  readonly #log: Log
  readonly #store: Store
  readonly #synchronizer: Synchronizer
  #usable: boolean
  #closed = false
  /** sqld's name for its run, as of the last good sync. */
  #runId: string | null
  /** Names the files' present content. 0 from when frames are on their way until the sync ends. */
  #state = newState()
  #checking: Promise<void> | undefined
  #checkedAt = Number.NEGATIVE_INFINITY
  /** The last sync failed although the origin answered, so the replica may be missing changes. */
  #behind = false

  /** Throws a `UsageError` if the path holds something that is not a replica. */
  constructor(options: ReplicaOptions, origin: Upstream, workers: Workers, log: Log) {
    this.#options = options
    this.#origin = origin
    this.#workers = workers
    this.#log = log
    const store = new Store(options.path, origin.url, options.encryptionKey)
    this.#store = store
    this.#usable = store.manifest.complete
    this.#runId = store.manifest.runId
    this.schedule = new Schedule((serial) => this.#sync(serial), options.syncIntervalMs)
    this.bookmarks = new Bookmarks(options.name, this.schedule)
    const ledger = {
      state: () => ({ usable: this.#usable, reportsFrames: store.manifest.protocol === 1 }),
      record: (owed: boolean) => this.#recordDebt(owed),
    }
    this.coverage = new Coverage(this.schedule, ledger, options.writeAck, store.manifest.owed)
    this.#synchronizer = new Synchronizer(store, origin, options.encryptionKey, {
      workers,
      log,
      events: {
        frames: (commits) => {
          this.#state = 0
          this.bookmarks.arriving(commits, store.manifest.anchor)
        },
        condemned: () => {
          this.#usable = false
          this.#state = 0
          this.bookmarks.reset()
        },
      },
    })
    this.#takeOver()
    this.schedule.request()
  }

  /** Seconds since the last good sync began, if there was one. */
  get age(): number | undefined {
    return this.#usable ? Math.max(Date.now() - this.#store.manifest.syncedAt, 0) / 1000 : undefined
  }

  /** 1 for sqld and 2 for Turso Cloud, once a sync has found out. */
  get protocol(): 1 | 2 | null {
    return this.#store.manifest.protocol
  }

  get facts(): Facts {
    const { manifest, files } = this.#store
    const { protocol, anchor } = manifest
    return {
      protocol,
      generation: anchor?.generation,
      position:
        anchor && (protocol === 2 ? `${anchor.generation}/${anchor.frame}` : String(anchor.frame)),
      syncing: this.#synchronizer.progress ?? null,
      bytes: files.size(''),
      walBytes: files.size('-wal'),
    }
  }

  /** With `not-synced` the replica may still be read if the origin does not answer. */
  get obstacle(): Obstacle | undefined {
    if (!this.#usable) return 'no-replica'
    if (this.#checking) return 'checking'
    const { maxStalenessMs, syncIntervalMs } = this.#options
    const ageMs = Date.now() - this.#store.manifest.syncedAt
    if (maxStalenessMs !== undefined && ageMs > maxStalenessMs) return 'too-stale'
    if (this.coverage.isOwing) return 'uncovered-write'
    const { succeeded, failures } = this.schedule
    const failing = failures > 0 && (this.#behind || ageMs > FAILED_INTERVALS * syncIntervalMs)
    return (succeeded === 0 || failing) && this.#origin.isUp ? 'not-synced' : undefined
  }

  /** Whether reads are local, but for the moments in which a write is being covered. */
  get isReady(): boolean {
    const { obstacle, schedule } = this
    return (
      !obstacle || (obstacle === 'uncovered-write' && schedule.succeeded > 0 && !schedule.failures)
    )
  }

  /** The answer may be shared with other callers, and must not be changed. */
  async read(task: Task, abandoned: () => boolean): Promise<Answer> {
    const { file } = this.#synchronizer
    const { readers, results } = this.#workers
    const text = taskText(task)
    const differing = this.#options.engine.differing()
    if (differing !== file.differing) {
      file.differing = differing
      this.#state &&= newState()
    }
    const state = this.#state
    const key = state + text
    const cached = state !== 0 && results.get(key)
    if (cached) return cached
    let answer = await readers.run(file, task, abandoned, text, state)
    if (answer.unchecked && state !== this.#state)
      answer = await readers.run(file, task, abandoned, text)
    if (file !== this.#synchronizer.file || !this.#usable) {
      answer.rest?.stop()
      return { doubt: 'no-reader' }
    }
    if (answer.doubt === 'damaged') this.#check()
    this.#addIndex(answer)
    if (state && state === this.#state) results.offer(key, answer)
    return answer
  }

  /** The schema's version, with its objects unless that is the `known` one. Undefined with no replica. */
  async schema(
    known: string | undefined,
  ): Promise<{ version: string; objects?: SchemaObject[] } | undefined> {
    if (!this.#usable || this.#checking) return undefined
    const { results } = await this.#workers.readers.run(this.#synchronizer.file, {
      kind: 'schema',
      known,
    })
    const [version, objects] = (results ?? []) as string[]
    return version === undefined ? undefined : { version, objects: objects && JSON.parse(objects) }
  }

  /** Waits a little for a check of the files to end. */
  async checked(): Promise<void> {
    await Promise.race([this.#checking, Bun.sleep(SYNC_WAIT_MS)])
  }

  rebuild(reason: string): number {
    this.#synchronizer.condemn(reason)
    return this.schedule.request()
  }

  /** Only at a `shutdown` is it worth the time to checksum the files. */
  async close(shutdown: boolean): Promise<void> {
    const ended = this.schedule.close()
    this.#synchronizer.abort()
    await ended
    try {
      if (this.#usable && !this.#checking) this.#store.close(shutdown)
    } catch (error) {
      this.#log.warn({ cause: messageOf(error) }, 'The replica could not be flushed')
    }
    this.#usable = false
    this.#closed = true
  }

  /** Has the children let go of its files, which are about to be `deleted` or stay as they are. */
  release(deleted: boolean): void {
    this.#synchronizer.release(deleted)
  }

  #takeOver(): void {
    const { finding, manifest } = this.#store
    if (finding.state === 'discarded') {
      this.#log.warn({ reason: finding.reason }, 'Rebuilding the replica')
    }
    if (finding.state === 'interrupted' || finding.state === 'unflushed') this.#check()
    if (!manifest.anchor) return
    this.bookmarks.arriving([manifest.anchor], manifest.anchor)
    if (manifest.level) this.bookmarks.applied(undefined)
  }

  async #sync(serial: number): Promise<void> {
    const began = Date.now()
    const progress = setInterval(() => {
      const receivedBytes = this.#synchronizer.progress
      if (receivedBytes)
        this.#log.info(
          { receivedBytes, seconds: Math.round((Date.now() - began) / 1000) },
          'Syncing',
        )
    }, PROGRESS_EVERY_MS)
    try {
      const frame = await this.#synchronizer.sync(began)
      const { runId } = this.#store.manifest
      await this.#options.engine.synced(this.#runId, runId)
      this.#runId = runId
      if (!this.#usable || this.schedule.failures > 0 || this.schedule.succeeded === 0) {
        this.#log.info({ ms: Date.now() - began }, 'The replica is in sync')
      }
      this.#usable = true
      this.#behind = this.isMissing = false
      this.lastError = undefined
      this.bookmarks.applied(frame)
      this.coverage.synced(serial, frame, Date.now() - began)
    } catch (error) {
      this.isMissing = error instanceof DatabaseMissing
      this.#behind = error instanceof SyncerError || this.isMissing
      const cause = messageOf(error)
      this.#log[cause === this.lastError ? 'debug' : 'warn']({ cause }, 'A sync failed')
      this.lastError = cause
      throw error
    } finally {
      clearInterval(progress)
      this.#state ||= newState()
      this.onSynced(this.lastError === undefined, Date.now() - began)
    }
  }

  #check(): void {
    if (this.#checking || performance.now() - this.#checkedAt < CHECK_EVERY_MS) return
    const { file } = this.#synchronizer
    const atStart = this.schedule.started === 0
    this.#checking = this.#workers.readers.run(file, { kind: 'check' }).then(({ doubt }) => {
      this.#checking = undefined
      if (file !== this.#synchronizer.file) return
      if (doubt) this.rebuild('it is damaged')
      else if (!atStart) this.#checkedAt = performance.now()
    })
  }

  #recordDebt(owed: boolean): void {
    if (this.#closed) return
    try {
      if (this.#store.manifest.complete) this.#store.update({ owed })
      else this.#store.manifest.owed = owed
    } catch (error) {
      this.#log.warn({ cause: messageOf(error) }, 'The manifest could not be written')
    }
  }

  #addIndex(answer: Answer): void {
    const { protocol, anchor } = this.#store.manifest
    if (protocol !== 1 || !anchor || !answer.results) return
    const tail = `"replication_index":"${anchor.frame}"}}`
    answer.results = answer.results.map((result) =>
      typeof result === 'string' && result.endsWith(NO_INDEX, result.length - 1)
        ? result.slice(0, -NO_INDEX.length - 1) + tail
        : result,
    )
  }
}
