import { messageOf } from '../../errors.ts'
import type { ReplicaFile } from '../../ipc/messages.ts'
import type { Log } from '../../observe/log.ts'
import type { WastedDownload } from '../schedule.ts'
import type { Commit } from '../store/manifest.ts'
import type { Store } from '../store/store.ts'
import type { Workers } from '../workers.ts'
import { Attempt, Stalled } from './attempt.ts'
import { Diverged, type Upstream } from './follower.ts'
import { GenerationFollower } from './generation-follower.ts'
import { LogFollower } from './log-follower.ts'
import { probeProtocol } from './probe.ts'
import { type Syncer, SyncerError } from './syncers.ts'

export const CANNOT_ENCRYPT =
  "DB_ENCRYPTION_KEY is set, but this origin's sync protocol (Turso Cloud's) cannot encrypt a " +
  'replica. Unset it, and use an encrypted volume instead.'

/** After this many failures of the addon's own in a row, the files are taken to be the cause. */
const FAILURES_BEFORE_REBUILD = 3
const DAMAGE =
  /WalConflict|malformed|DatabaseCorrupt|not a database|InvalidLocalState|CleanDatabase/i
/** The addon hardly ever says why a write failed. */
const WRITE_FAILED =
  /FatalInjectError|wal_insert_frame failed|DiskFull|disk is full|No space left|ENOSPC|EDQUOT|disk I\/O/
const NEARLY_FULL_BYTES = 1024 * 1024
/** The addon keeps the memory that a large sync took. */
const RETIRE_AFTER_BYTES = 32 * 1024 * 1024
const WORTH_RECYCLING_BYTES = 1024 * 1024
const MOST_PATIENCE = 8

class NoSpace extends SyncerError implements WastedDownload {
  readonly wastedBytes: number

  constructor(cause: string, freeBytes: number, wastedBytes: number) {
    super(`the disk is full or failing (${freeBytes} bytes free; ${cause})`)
    this.wastedBytes = wastedBytes
  }
}

export interface SyncEvents {
  /** The files are about to get frames. */
  frames(commits: Commit[]): void
  /** The files must not be read from now on. */
  invalidated(): void
}

let nextId = 1

/** Brings one replica's files up to date, and replaces them when they cannot be. */
export class Synchronizer {
  file: ReplicaFile
  readonly #store: Store
  readonly #origin: Upstream
  readonly #workers: Workers
  readonly #events: SyncEvents
  readonly #log: Log
  /** Stays the same while one syncer keeps the replica open, as the addon keeps its token. */
  #link = newLink()
  #lastSyncer: Syncer | undefined
  #attempt: Attempt | undefined
  #mustProbe: boolean
  #invalidated: string | undefined
  #replaceWhenPossible: boolean
  #failed = false
  #ownFailures = 0
  #patience = 1

  constructor(
    store: Store,
    origin: Upstream,
    encryptionKey: string | undefined,
    { workers, events, log }: { workers: Workers; events: SyncEvents; log: Log },
  ) {
    this.#store = store
    this.#origin = origin
    this.#workers = workers
    this.#events = events
    this.#log = log
    const honoursWantRows = store.manifest.protocol === 2
    this.file = {
      id: nextId++,
      path: store.files.path,
      encryptionKey,
      honoursWantRows,
      differing: [],
    }
    this.#replaceWhenPossible = store.condition.state === 'unflushed'
    this.#mustProbe = this.#replaceWhenPossible || store.manifest.protocol === null
  }

  /** Bytes received by the sync that is running. */
  get progress(): number | undefined {
    return this.#attempt?.bytes
  }

  /** The next sync starts from nothing. */
  invalidate(reason: string): void {
    this.#invalidated ??= reason
    this.#events.invalidated()
    this.#attempt?.fail(new Diverged(reason))
  }

  abort(): void {
    this.#attempt?.fail(new Error('the replica is closing'))
  }

  /** On success the files hold all that the origin had at `began`. Gives the last frame under v1. */
  async sync(began: number): Promise<number | undefined> {
    if (!this.#store.untouched) this.invalidate('something else has changed or deleted its files')
    try {
      return await this.#syncOnce(began)
    } catch (error) {
      if (error instanceof Diverged) this.invalidate(`the origin has changed: ${error.message}`)
      if (this.#invalidated === undefined) throw error
      return await this.#syncOnce(began)
    }
  }

  async #syncOnce(began: number): Promise<number | undefined> {
    if (this.#invalidated !== undefined) this.#discard(this.#invalidated)
    const { readers, silenceMs } = this.#workers
    const attempt = new Attempt({
      origin: this.#origin,
      store: this.#store,
      file: this.file,
      readers,
      silenceMs: silenceMs * this.#patience,
      onFrames: (commits) => this.#events.frames(commits),
    })
    this.#attempt = attempt
    let changing = false
    try {
      if (this.#mustProbe) await this.#probe(attempt)
      this.#store.beginChange()
      changing = true
      const frame = await this.#pull(attempt)
      await attempt.betweenTransactions()
      attempt.signal.throwIfAborted()
      const holdsNewest =
        frame === undefined || frame >= (this.#store.manifest.newestCommit?.frame ?? 0)
      this.#store.endChange({ complete: true, syncedAt: began, holdsNewest })
      this.#ownFailures = 0
      this.#patience = 1
      this.#failed = false
      return frame
    } catch (error) {
      attempt.fail(error)
      if (changing) this.#store.endChangeIfPossible()
      throw this.#learnFrom(attempt.signal.reason, attempt)
    } finally {
      attempt.end()
      this.#attempt = undefined
    }
  }

  async #probe(attempt: Attempt): Promise<void> {
    const protocol = await probeProtocol(this.#origin, attempt.signal)
    if (protocol === 2 && this.file.encryptionKey) throw new Error(CANNOT_ENCRYPT)
    if ((this.#store.manifest.protocol ?? protocol) !== protocol) {
      throw new Diverged('it speaks another sync protocol')
    }
    if (this.#replaceWhenPossible) this.invalidate('the machine went down before it was flushed')
    attempt.signal.throwIfAborted()
    this.#store.manifest.protocol = protocol
    this.file.honoursWantRows = protocol === 2
    this.#mustProbe = false
  }

  async #pull(attempt: Attempt): Promise<number | undefined> {
    const { syncers, gateway } = this.#workers
    const syncer = await syncers.borrow(this.#link.handle, attempt, this.#failed)
    attempt.began()
    // An older handle would go on from the position that it remembers.
    if (syncer !== this.#lastSyncer) {
      syncers.forget(this.#link.handle, false)
      this.#link = newLink()
    }
    this.#lastSyncer = syncer
    const follower =
      this.#store.manifest.protocol === 1
        ? new LogFollower(attempt)
        : new GenerationFollower(attempt)
    using _route = gateway.route(this.#link.token, (request) => attempt.serve(follower, request))
    const { path, encryptionKey } = this.file
    try {
      const message = { ...this.#link, path, encryptionKey, url: gateway.url }
      return await Promise.race([attempt.failed, syncer.sync(message)])
    } catch (error) {
      // After a failure the addon's idea of its position cannot be trusted.
      await syncer.kill()
      throw error
    } finally {
      syncers.giveBack(syncer, attempt.bytes > RETIRE_AFTER_BYTES)
    }
  }

  #learnFrom(error: unknown, attempt: Attempt): unknown {
    this.#mustProbe = this.#failed = true
    // An origin may think for long over a huge transaction before it sends any of it.
    if (error instanceof Stalled && attempt.bytes > 0) {
      this.#patience = Math.min(this.#patience * 2, MOST_PATIENCE)
    }
    const message = messageOf(error)
    const isOwn = error instanceof SyncerError
    const free = this.#store.files.freeBytes()
    const full = free < NEARLY_FULL_BYTES && (isOwn || WRITE_FAILED.test(message))
    if (
      isOwn &&
      !full &&
      (DAMAGE.test(message) || ++this.#ownFailures >= FAILURES_BEFORE_REBUILD)
    ) {
      this.invalidate(`it cannot be synced (${message})`)
    }
    return full || WRITE_FAILED.test(message) ? new NoSpace(message, free, attempt.bytes) : error
  }

  #discard(reason: string): void {
    this.#log.warn({ reason }, 'Rebuilding the replica')
    this.release(true)
    this.#store.discard()
    this.file = { ...this.file, id: nextId++ }
    this.#invalidated = this.#lastSyncer = undefined
    this.#replaceWhenPossible = false
    this.#mustProbe = true
    this.#ownFailures = 0
  }

  /** Deleted files take up their space until the children that have them open are replaced. */
  release(deleted: boolean): void {
    const { files } = this.#store
    const soon = deleted && files.size('') + files.size('-wal') >= WORTH_RECYCLING_BYTES
    this.#workers.readers.forget(this.file, soon)
    this.#workers.syncers.forget(this.#link.handle, soon)
  }
}

function newLink(): { handle: number; token: string } {
  return { handle: nextId++, token: crypto.randomUUID() }
}
