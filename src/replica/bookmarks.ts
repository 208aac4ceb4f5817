import { LRUCache } from 'lru-cache'
import type { Tables } from '../sql/table-graph.ts'
import { type Commit, type Issuer, isAfter, logOf } from '../sync/store/manifest.ts'
import type { Store } from '../sync/store/store.ts'
import { concerns, hashOf, parseBookmark, scopeOf } from './bookmark-text.ts'
import { SYNC_WAIT_MS } from './coverage.ts'
import type { Schedule } from './schedule.ts'
import type { ReplicaState } from './state.ts'
import type { Footprint, TableUsage } from './table-usage.ts'

const MAX_PER_REQUEST = 64
const MAX_LENGTH = 160
const COMMITS_REMEMBERED = 4096
/** For how many runs of the node its markers are still recognised without a sync. */
const ISSUERS_REMEMBERED = 4

/** Whether the replica is as far as a caller needs. `likely` cannot be proved without the origin. */
export type BookmarkStatus = 'reached' | 'likely' | 'behind'

/** Issues one replica's bookmarks, and checks the bookmarks that callers send. */
export class Bookmarks {
  readonly #database: string
  readonly #state: ReplicaState
  readonly #schedule: Schedule
  readonly #store: Store
  readonly #usage: TableUsage
  #issuer = ''
  /** The sync that the latest marker names. Cleared when that sync has succeeded. */
  #markedSync: number | undefined
  #position: string | undefined
  #markers = 0
  /** Digests of the replica's recent commits. A frame number alone could belong to another history. */
  readonly #appliedDigests = new Set<string>()
  #arriving: Commit[] = []
  #newest: Commit | null = null
  /** For each unrecognised bookmark, the first sync that began after the bookmark was seen. */
  #awaited: LRUCache<string, number> | undefined

  constructor(
    database: string,
    state: ReplicaState,
    schedule: Schedule,
    store: Store,
    usage: TableUsage,
  ) {
    this.#usage = usage
    this.#state = state
    this.#store = store
    this.#database = hashOf(database)
    this.#schedule = schedule
    this.reset()
  }

  /** A bookmark for the newest commit that readers may have seen. */
  get position(): string {
    return this.#position ?? this.marker
  }

  /** A bookmark for a caller that has seen nothing. */
  get start(): string {
    return `1.${this.#database}.${this.#issuer}`
  }

  /**
   * A bookmark for the origin as it is now. Each is unique, because other nodes cache markers they have
   * met.
   */
  get marker(): string {
    this.#markedSync = this.#state.nextSync
    return `${this.start}.m.${this.#markedSync}.${(this.#markers++).toString(36)}`
  }

  /**
   * The bookmark of a caller that came with `list`, and has now seen some tables at the origin. Its
   * reads of other tables need not wait. The marker is the last in the result.
   */
  afterOrigin(list: string | undefined, footprint: Footprint | undefined): string {
    const scope = footprint ? scopeOf(footprint, this.#unreached(list)) : ''
    const needsPosition = scope !== '' && list !== undefined
    return (needsPosition ? `${this.position},` : '') + this.marker + scope
  }

  /** The bookmark of a caller that came with `list`, and has now read the replica. */
  afterReplica(list: string | undefined): string {
    const open = this.#unreached(list).filter((each) => parseBookmark(each).scope)
    return open.length === 0
      ? this.position
      : [this.position, ...open.slice(0, MAX_PER_REQUEST)].join()
  }

  /** Another node has issued this marker, and a sync of this number or later will reach it. */
  expect(marker: string, sync: number): void {
    this.#awaited ??= new LRUCache({ max: 1024 })
    if (marker.length <= MAX_LENGTH && sync < (this.#awaited.get(marker) ?? sync + 1))
      this.#awaited.set(marker, sync)
  }

  /** Call after a good sync. Stores its number if markers need it, so that they survive a restart. */
  synced(sync: number): void {
    if (this.#markedSync === undefined) return
    if (this.#markedSync <= sync) this.#markedSync = undefined
    const former = this.#store.manifest.issuers.filter(([issuer]) => issuer !== this.#issuer)
    const issuers: Issuer[] = [...former, [this.#issuer, sync]]
    this.#store.updateIfPossible({ issuers: issuers.slice(-ISSUERS_REMEMBERED) })
  }

  /** Syncs once more if one of this run's markers has not been reached. */
  async reachOwn(): Promise<void> {
    const sync = this.#markedSync
    if (sync === undefined || !this.#state.hasFiles) return
    await this.#schedule.reach(sync, SYNC_WAIT_MS)
  }

  /** Call when the replica's history starts again. */
  reset(): void {
    this.#issuer = crypto.getRandomValues(new Uint8Array(6)).toHex()
    this.#position = undefined
    this.#appliedDigests.clear()
    this.#arriving = []
    this.#newest = null
  }

  /** Readers may see these commits from now on, up to `newestCommit`. */
  arriving(commits: Commit[], newestCommit: Commit | null): void {
    this.#arriving = [...this.#arriving, ...commits].slice(-COMMITS_REMEMBERED)
    if (!newestCommit) return
    const { generation, frame, digest } = newestCommit
    this.#position = `${this.start}.p.${generation}.${frame}.${digest}`
  }

  /** The files hold the commits that have arrived, up to sqld's `frame` if there is one. */
  applied(frame: number | undefined): void {
    this.#position ??= this.start
    const isApplied = (commit: Commit): boolean => commit.frame <= (frame ?? commit.frame)
    for (const commit of this.#arriving.filter(isApplied)) {
      this.#appliedDigests.add(commit.digest)
      if (isAfter(commit, this.#newest)) this.#newest = commit
    }
    this.#arriving = this.#arriving.filter((commit) => !isApplied(commit))
    for (const digest of this.#appliedDigests) {
      if (this.#appliedDigests.size <= COMMITS_REMEMBERED) break
      this.#appliedDigests.delete(digest)
    }
  }

  /**
   * Checks a comma-separated list of bookmarks and Hrana's `replication_index` for a read of these
   * tables, and syncs once if the replica cannot be shown to be there.
   */
  async reach(
    list: string | undefined,
    index: number | undefined,
    tables: Tables,
  ): Promise<BookmarkStatus> {
    const open = this.#unreached(list, index, tables)
    let serial = 0
    for (const [at, bookmark] of open.entries()) {
      const needed = this.syncReaching(bookmark)
      if (at < MAX_PER_REQUEST) this.expect(bookmark, needed)
      serial = Math.max(serial, needed)
    }
    if (await this.#schedule.reach(serial, SYNC_WAIT_MS)) return 'reached'
    return open.every((bookmark) => this.#isLikely(bookmark)) ? 'likely' : 'behind'
  }

  /** Whether `reach` would have nothing to wait for. */
  areReached(list: string | undefined, tables?: Tables): boolean {
    return list === undefined || this.#unreached(list, undefined, tables).length === 0
  }

  /** As `reach`, without a sync. */
  isLikelyReached(list: string | undefined, index: number | undefined, tables: Tables): boolean {
    return this.#unreached(list, index, tables).every((bookmark) => this.#isLikely(bookmark))
  }

  /** The first sync that is known to begin after a bookmark was issued. */
  syncReaching(bookmark: string): number {
    const { nextSync } = this.#state
    const { database, issuer, sync } = parseBookmark(bookmark)
    const isOwn = database === this.#database && issuer === this.#issuer && sync !== undefined
    return this.#awaited?.get(bookmark) ?? (isOwn ? Math.min(Number(sync), nextSync) : nextSync)
  }

  #unreached(list: string | undefined, index?: number, tables: Tables = 'all'): string[] {
    const given = list === undefined || list === this.#position ? [] : list.split(',')
    if (index !== undefined) given.push(`#${index}`)
    return given
      .map((each) => each.trim())
      .filter((each) => !this.#isReached(each) && concerns(each, tables, this.#usage.schemaVersion))
  }

  #isReached(bookmark: string): boolean {
    if (this.#state.hasSynced(this.#awaited?.get(bookmark) ?? Number.POSITIVE_INFINITY)) return true
    if (bookmark.startsWith('#')) return this.#holdsFrame(Number(bookmark.slice(1)))
    const { database, issuer, digest, sync } = parseBookmark(bookmark)
    if (database !== this.#database) return bookmark === ''
    if (sync && issuer === this.#issuer) return this.#state.hasSynced(Number(sync))
    if (sync)
      return this.#store.manifest.issuers.some(
        ([name, last]) => name === issuer && last >= Number(sync),
      )
    return !digest || issuer === this.#issuer || this.#appliedDigests.has(digest)
  }

  /**
   * Whether the replica has probably reached a bookmark. True for a garbled or another database's
   * bookmark.
   */
  #isLikely(bookmark: string): boolean {
    if (bookmark.startsWith('#')) return this.#isReached(bookmark)
    const { database, generation, frame, digest } = parseBookmark(bookmark)
    if (database !== this.#database) return true
    if (!digest || !this.#newest || logOf(digest) !== logOf(this.#newest.digest)) return false
    return !isAfter({ generation: Number(generation), frame: Number(frame) }, this.#newest)
  }

  #holdsFrame(frame: number): boolean {
    return this.#newest?.generation === 0 && this.#newest.frame >= frame
  }
}
