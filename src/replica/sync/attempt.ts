import type { ReplicaFile } from '../../ipc/messages.ts'
import type { ReaderPool } from '../../pool/pool.ts'
import { type Commit, isAfter } from '../store/manifest.ts'
import type { Store } from '../store/store.ts'
import type { Follower, SyncContext, Upstream } from './follower.ts'

/** Past this size the WAL is emptied if readers allow, and past four times it they are made to. */
const WAL_BYTES = 16 * 1024 * 1024
/** The addon's work on what has arrived is silent too, so each such amount buys it a millisecond. */
const BYTES_PER_MS = 20_000
const CLEAR_RETRY_MS = 50
const LONGEST_PAUSE_MS = 1000

export class Stalled extends Error {}

export interface AttemptOptions {
  origin: Upstream
  store: Store
  file: ReplicaFile
  readers: ReaderPool
  silenceMs: number
  /** The files are about to get frames. */
  onFrames(commits: Commit[]): void
}

/** One sync, as the gateway sees it: watches its progress, and ends it at the first failure. */
export class Attempt implements SyncContext {
  readonly originUrl: string
  readonly history: SyncContext['history']
  /** Call when it has been given a syncer, so that the wait for one does not count as silence. */
  readonly began = (): void => {
    this.#progressAt = performance.now()
  }
  /** Rejects when the sync must be given up. */
  readonly failed: Promise<never>
  bytes = 0
  readonly #options: AttemptOptions
  readonly #abort = new AbortController()
  readonly #watchdog: Timer
  #progressAt = performance.now()
  #resumeReads: (() => void) | undefined

  constructor(options: AttemptOptions) {
    this.#options = options
    this.originUrl = options.origin.url
    this.history = { ...options.store.manifest }
    this.failed = new Promise((_, reject) => {
      this.signal.addEventListener('abort', () => reject(this.signal.reason))
    })
    this.failed.catch(() => {})
    let fingerprint = options.store.manifest.fingerprint
    this.#watchdog = setInterval(() => {
      const now = options.store.files.fingerprint()
      if (fingerprint !== now) this.#progressAt = performance.now()
      fingerprint = now
      if (this.silentMs > options.silenceMs) {
        this.fail(new Stalled(`it made no progress for ${options.silenceMs / 1000} s`))
      }
    }, options.silenceMs / 8)
  }

  get signal(): AbortSignal {
    return this.#abort.signal
  }

  get silentMs(): number {
    return performance.now() - this.#progressAt - this.bytes / BYTES_PER_MS
  }

  async serve(follower: Follower, request: Request): Promise<Response> {
    this.#resumeReads?.()
    try {
      const response = await follower.handle(request, new URL(request.url).pathname)
      this.signal.throwIfAborted()
      return response
    } catch (error) {
      this.fail(error)
      return new Response(null, { status: 410 })
    }
  }

  async fetch(path: string, init?: RequestInit): Promise<Response> {
    const response = await this.#options.origin.fetch(path, { ...init, signal: this.signal })
    this.#progressAt = performance.now()
    return response
  }

  async *read(response: Response): AsyncGenerator<Uint8Array> {
    for await (const chunk of response.body ?? []) {
      this.#progressAt = performance.now()
      this.bytes += chunk.length
      yield chunk
    }
  }

  identified(logId: string, runId: string): void {
    this.signal.throwIfAborted()
    const { store } = this.#options
    if (store.manifest.runId !== runId || !store.manifest.logId) store.update({ logId, runId })
  }

  passing(commits: Commit[]): void {
    this.signal.throwIfAborted()
    const { store } = this.#options
    const newestCommit = commits.at(-1)
    if (newestCommit && isAfter(newestCommit, store.manifest.newestCommit)) {
      store.update({
        newestCommit,
        holdsNewest: false,
        ...(newestCommit.frame > 0 && { newestWithFrame: newestCommit }),
      })
    }
    this.#options.onFrames(commits)
  }

  get isWalLarge(): boolean {
    return this.#options.store.files.size('-wal') >= WAL_BYTES
  }

  async betweenTransactions(): Promise<void> {
    if (!this.isWalLarge) return
    const { store, file, readers } = this.#options
    const resume = await readers.clear(file, store.files.size('-wal') > 4 * WAL_BYTES)
    if (!resume) return
    // A large checkpoint takes a while, and readers that come later hold it up at worst.
    const timer = setTimeout(resume, LONGEST_PAUSE_MS)
    await readers.run(file, { kind: 'checkpoint' }).catch(() => {})
    clearTimeout(timer)
    resume()
    this.#progressAt = performance.now()
  }

  async beforeCheckpoint(): Promise<void> {
    const { file, readers } = this.#options
    let resume = await readers.clear(file, true)
    while (!resume && !this.signal.aborted) {
      await Bun.sleep(CLEAR_RETRY_MS)
      this.#progressAt = performance.now()
      resume = await readers.clear(file, true)
    }
    const timer = setTimeout(() => this.#resumeReads?.(), LONGEST_PAUSE_MS)
    this.#resumeReads = () => {
      this.#resumeReads = undefined
      clearTimeout(timer)
      resume?.()
    }
    if (this.signal.aborted) this.#resumeReads()
  }

  fail(error: unknown): void {
    this.#abort.abort(error)
  }

  end(): void {
    clearInterval(this.#watchdog)
    this.#resumeReads?.()
  }
}
