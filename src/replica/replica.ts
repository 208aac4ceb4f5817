import { messageOf } from '../errors.ts'
import { NO_INDEX, type Task } from '../ipc/messages.ts'
import { taskText } from '../ipc/wire.ts'
import type { Log } from '../observe/log.ts'
import type { Answer } from '../pool/read.ts'
import type { SchemaObject } from '../sql/schema-reach.ts'
import { Bookmarks } from './bookmarks.ts'
import { Coverage, SYNC_WAIT_MS } from './coverage.ts'
import { Schedule } from './schedule.ts'
import { ReplicaState } from './state.ts'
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
/**
 * The least time between integrity checks. A query can report damage that is not there, as a
 * full-text index out of step with its table does.
 */
const CHECK_EVERY_MS = 60_000

/** One database's local copy: keeps it fresh, and knows when it may be read. */
export class Replica {
  readonly state: ReplicaState
  readonly schedule: Schedule
  readonly coverage: Coverage
  readonly bookmarks: Bookmarks
  onSynced: (succeeded: boolean, ms: number) => void = () => {}
  readonly #options: ReplicaOptions
  readonly #workers: Workers
  readonly #log: Log
  readonly #store: Store
  readonly #synchronizer: Synchronizer
  /** sqld's name for its run, as of the last good sync. */
  #runId: string | null
  #checking: Promise<void> | undefined
  #checkedAt = Number.NEGATIVE_INFINITY

  /** Throws a `UsageError` if the path holds something that is not a replica. */
  constructor(options: ReplicaOptions, origin: Upstream, workers: Workers, log: Log) {
    this.#options = options
    this.#workers = workers
    this.#log = log
    const store = new Store(options.path, origin.url, options.encryptionKey)
    this.#store = store
    this.#runId = store.manifest.runId
    const saveUncovered = (isUncovered: boolean): void => this.#saveUncovered(isUncovered)
    const state = new ReplicaState({ ...options, origin, initial: store.manifest, saveUncovered })
    this.state = state
    this.schedule = new Schedule(state, (serial) => this.#sync(serial), options.syncIntervalMs)
    this.bookmarks = new Bookmarks(options.name, state, this.schedule)
    this.coverage = new Coverage(state, this.schedule, options.writeAck)
    this.#synchronizer = new Synchronizer(store, origin, options.encryptionKey, {
      workers,
      log,
      events: {
        frames: (commits) => {
          state.contentChanging()
          this.bookmarks.arriving(commits, store.manifest.newestCommit)
        },
        invalidated: () => {
          state.invalidate()
          this.bookmarks.reset()
        },
      },
    })
    this.#adoptFiles()
    this.schedule.request()
  }

  /** 1 for sqld and 2 for Turso Cloud, once a sync has found out. */
  get protocol(): 1 | 2 | null {
    return this.#store.manifest.protocol
  }

  get facts(): Facts {
    const { manifest, files } = this.#store
    const { protocol, newestCommit } = manifest
    return {
      protocol,
      generation: newestCommit?.generation,
      position:
        newestCommit &&
        (protocol === 2
          ? `${newestCommit.generation}/${newestCommit.frame}`
          : String(newestCommit.frame)),
      syncing: this.#synchronizer.progress ?? null,
      bytes: files.size(''),
      walBytes: files.size('-wal'),
    }
  }

  /**
   * Runs a task on the replica. The answer may be shared with other callers, and must not be
   * changed.
   */
  async read(task: Task, abandoned: () => boolean): Promise<Answer> {
    const { file } = this.#synchronizer
    const { readers, results } = this.#workers
    const text = taskText(task)
    const differing = this.#options.engine.differing()
    if (differing !== file.differing) {
      file.differing = differing
      this.state.forgetResults()
    }
    const version = this.state.contentVersion
    const key = version + text
    const cached = version !== 0 && results.get(key)
    if (cached) return cached
    let answer = await readers.run(file, task, abandoned, text, version)
    if (answer.withoutSnapshot && version !== this.state.contentVersion)
      answer = await readers.run(file, task, abandoned, text)
    if (file !== this.#synchronizer.file || !this.state.hasFiles) {
      answer.rest?.stop()
      return { fallback: 'no-reader' }
    }
    if (answer.fallback === 'damaged') this.#check()
    this.#addIndex(answer)
    if (version !== 0 && version === this.state.contentVersion) results.offer(key, answer)
    return answer
  }

  /** The schema's version, with its objects unless that is the `known` one. Undefined with no replica. */
  async schema(
    known: string | undefined,
  ): Promise<{ version: string; objects?: SchemaObject[] } | undefined> {
    if (!this.state.hasFiles || this.state.isChecking) return undefined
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
    this.#synchronizer.invalidate(reason)
    return this.schedule.request()
  }

  /**
   * Stops syncing and closes the files. Only at a `shutdown` is it worth the time to checksum them.
   */
  async close(shutdown: boolean): Promise<void> {
    const ended = this.schedule.close()
    this.#synchronizer.abort()
    await ended
    try {
      if (this.state.hasFiles && !this.state.isChecking) this.#store.close(shutdown)
    } catch (error) {
      this.#log.warn({ cause: messageOf(error) }, 'The replica could not be flushed')
    }
    this.state.close()
  }

  /** Has the children let go of its files, which are about to be `deleted` or stay as they are. */
  release(deleted: boolean): void {
    this.#synchronizer.release(deleted)
  }

  /** Acts on the condition in which the files were found. */
  #adoptFiles(): void {
    const { condition, manifest } = this.#store
    if (condition.state === 'discarded') {
      this.#log.warn({ reason: condition.reason }, 'Rebuilding the replica')
    }
    if (condition.state === 'interrupted' || condition.state === 'unflushed') this.#check()
    if (!manifest.newestCommit) return
    this.bookmarks.arriving([manifest.newestCommit], manifest.newestCommit)
    if (manifest.holdsNewest) this.bookmarks.applied(undefined)
  }

  async #sync(serial: number): Promise<void> {
    const { state } = this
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
      if (!state.hasFiles || state.failures > 0 || !state.hasSynced(1))
        this.#log.info({ ms: Date.now() - began }, 'The replica is in sync')
      this.bookmarks.applied(frame)
      state.syncSucceeded(serial, began, frame)
      this.coverage.synced(Date.now() - began)
    } catch (error) {
      const cause = messageOf(error)
      this.#log[cause === state.lastError ? 'debug' : 'warn']({ cause }, 'A sync failed')
      const isMissing = error instanceof DatabaseMissing
      state.syncFailed({ error, isMissing, isBehind: isMissing || error instanceof SyncerError })
      throw error
    } finally {
      clearInterval(progress)
      state.contentSettled()
      this.onSynced(state.failures === 0, Date.now() - began)
    }
  }

  /** Checks the pages for damage, and rebuilds the replica if there is any. */
  #check(): void {
    if (this.#checking || performance.now() - this.#checkedAt < CHECK_EVERY_MS) return
    const { file } = this.#synchronizer
    const atStart = !this.state.hasStarted(1)
    this.state.setChecking(true)
    this.#checking = this.#workers.readers.run(file, { kind: 'check' }).then(({ fallback }) => {
      this.#checking = undefined
      this.state.setChecking(false)
      if (file !== this.#synchronizer.file) return
      if (fallback) this.rebuild('it is damaged')
      else if (!atStart) this.#checkedAt = performance.now()
    })
  }

  #saveUncovered(hasUncoveredWrite: boolean): void {
    try {
      if (this.#store.manifest.complete) this.#store.update({ hasUncoveredWrite })
      else this.#store.manifest.hasUncoveredWrite = hasUncoveredWrite
    } catch (error) {
      this.#log.warn({ cause: messageOf(error) }, 'The manifest could not be written')
    }
  }

  /** Fills in the `replication_index` of each result, as sqld would. */
  #addIndex(answer: Answer): void {
    const { protocol, newestCommit } = this.#store.manifest
    if (protocol !== 1 || !newestCommit || !answer.results) return
    const tail = `"replication_index":"${newestCommit.frame}"}}`
    answer.results = answer.results.map((result) =>
      typeof result === 'string' && result.endsWith(NO_INDEX, result.length - 1)
        ? result.slice(0, -NO_INDEX.length - 1) + tail
        : result,
    )
  }
}
