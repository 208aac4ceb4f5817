import { dirname } from 'node:path'
import { addressOf } from '../config/databases.ts'
import type { OriginAddress } from '../config/fields.ts'
import { workBytesBeside } from '../config/memory.ts'
import type { FleetHost } from '../fleet/join.ts'
import type { SharedWrite } from '../fleet/neighbours.ts'
import { problems } from '../observe/problems.ts'
import { messageOf, NearsideError } from '../runtime/errors.ts'
import { Database, type SharedServices } from './database.ts'
import { DiskCache } from './disk-cache.ts'

const MAINTAIN_MS = 1000

export function noSuchDatabase(name: string): NearsideError {
  return new NearsideError('DATABASE_NOT_FOUND', 404, `There is no database "${name}"`)
}

/** Runs work on one database's files. A failure is logged, so that work on other databases goes on. */
function withFolderOf(database: string, work: () => void): void {
  try {
    work()
  } catch (error) {
    problems.note("A database's folder could not be read or deleted", error, { database })
  }
}

/** A node's databases: its main one, which is always open, and others that open on first use. */
export class Databases implements FleetHost {
  readonly main: Database | undefined
  readonly #shared: SharedServices
  readonly #open = new Map<string, Database>()
  readonly #closing = new Map<string, Promise<void>>()
  /** Open databases whose files are deleted as soon as nothing is using them. */
  readonly #dropped = new WeakSet<Database>()
  readonly #diskCache: DiskCache | undefined
  readonly #maintenance: Timer | undefined

  constructor(shared: SharedServices) {
    const { databases, replicaPath } = shared.settings
    const { main, listed, template, diskBudget } = databases
    this.#shared = shared
    this.main = main && new Database(main.name, main.origin, replicaPath, shared)
    if (!template && listed.size === 0) return
    this.#diskCache = new DiskCache(dirname(replicaPath), diskBudget)
    this.#maintenance = setInterval(() => this.#maintain(), Math.min(MAINTAIN_MS, databases.idleMs))
  }

  /** Whether there is any database but the main one. */
  get areMany(): boolean {
    return this.#diskCache !== undefined
  }

  get open(): Database[] {
    return this.main ? [this.main, ...this.#open.values()] : [...this.#open.values()]
  }

  /** Names of the databases that are on disk and not open. */
  get closed(): string[] {
    return this.#diskCache?.names.filter((name) => !this.#open.has(name)) ?? []
  }

  ifOpen(name: string): Database | undefined {
    return name === this.main?.name ? this.main : this.#open.get(name)
  }

  isOnDisk(name: string): boolean {
    return this.#diskCache?.has(name) ?? false
  }

  knows(name: string): boolean {
    return name === this.main?.name || this.#addressOf(name) !== undefined
  }

  /** Opens a database if need be, and keeps it open until its `release`. The name must be valid. */
  acquire(name: string): Database | Promise<Database> {
    const database = this.ifOpen(name)
    if (database) return database.retain()
    const closing = this.#closing.get(name)
    if (closing) return closing.then(() => this.acquire(name))
    const address = this.#addressOf(name)
    if (!address || !this.#diskCache) throw noSuchDatabase(name)
    this.#makeRoom()
    const opened = new Database(name, address, this.#diskCache.pathOf(name), this.#shared)
    this.#open.set(name, opened)
    this.#resizeBudget()
    return opened.retain()
  }

  async openFromDisk(name: string): Promise<void> {
    if (this.isOnDisk(name) && this.knows(name)) (await this.acquire(name)).release()
  }

  /** Deletes the replica of a database that opens on demand. */
  drop(name: string): void {
    const [database, closing] = [this.#open.get(name), this.#closing.get(name)]
    if (closing) closing.then(() => this.drop(name))
    else if (!database) withFolderOf(name, () => this.#diskCache?.remove(name))
    else if (!database.isInUse) this.#close(database, true)
    else {
      this.#dropped.add(database)
      database.replica.rebuild('it has been dropped while in use')
    }
  }

  /** A database that is not open syncs before its next local read, so it needs none of these three. */
  cover(write: SharedWrite): Promise<void> | undefined {
    return this.ifOpen(write.database)?.cover(write)
  }

  missed(name: string | undefined, at: number): void {
    if (name === undefined) for (const database of this.open) database.missed(at, true)
    else this.ifOpen(name)?.missed(at, false)
  }

  notice(name: string | undefined, marker: string | undefined): void {
    if (name === undefined) for (const database of this.open) database.notice(undefined)
    else this.ifOpen(name)?.notice(marker)
  }

  async close(): Promise<void> {
    clearInterval(this.#maintenance)
    await Promise.all([
      ...this.open.map(({ replica }) => replica.close(true)),
      ...this.#closing.values(),
    ])
  }

  #addressOf(name: string): OriginAddress | undefined {
    return addressOf(this.#shared.settings.databases, name)
  }

  #byLastUse(): Database[] {
    return [...this.#open.values()].sort((a, b) => a.usedAt - b.usedAt)
  }

  #makeRoom(): void {
    const { openDatabases } = this.#shared.settings.limits
    if (this.#open.size < openDatabases) return
    const unused = this.#byLastUse().filter(({ isInUse }) => !isInUse)
    for (const database of unused.slice(0, this.#open.size - openDatabases + 1))
      this.#close(database, false)
  }

  #resizeBudget(): void {
    const { memory, settings } = this.#shared
    memory.resize(workBytesBeside(this.#open.size, settings.limits))
  }

  #maintain(): void {
    const diskCache = this.#diskCache as DiskCache
    const { idleMs } = this.#shared.settings.databases
    for (const database of this.#byLastUse()) {
      withFolderOf(database.name, () => diskCache.measure(database.name))
      if (database.isInUse) continue
      const isGone = database.replica.state.isMissing || this.#dropped.has(database)
      if (isGone || performance.now() - database.usedAt > idleMs) this.#close(database, isGone)
    }
    // The database used last stays, or one larger than the budget would be downloaded over and over.
    for (const name of diskCache.isOverBudget ? diskCache.names.slice(0, -1) : []) {
      if (!diskCache.isOverBudget || this.#closing.has(name)) break
      const database = this.#open.get(name)
      if (!database) withFolderOf(name, () => diskCache.remove(name))
      else if (!database.isInUse) this.#close(database, true)
    }
  }

  #close({ name, replica }: Database, remove: boolean): void {
    const diskCache = this.#diskCache as DiskCache
    this.#open.delete(name)
    this.#resizeBudget()
    if (remove) diskCache.forget(name)
    const closed = replica
      .close(false)
      .then(() => {
        this.#shared.log.debug({ database: name, removed: remove }, 'Closed')
        replica.release(remove)
        if (remove) diskCache.remove(name)
      })
      .catch((error) =>
        this.#shared.log.warn({ database: name, cause: messageOf(error) }, 'Closing failed'),
      )
      .finally(() => this.#closing.delete(name))
    this.#closing.set(name, closed)
  }
}
