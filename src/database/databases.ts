import { dirname } from 'node:path'
import { PLACEHOLDER } from '../config/databases.ts'
import type { OriginAddress } from '../config/fields.ts'
import { messageOf, NearsideError } from '../errors.ts'
import { Database, type Surroundings } from './database.ts'
import { Shelf } from './disk-cache.ts'

const TEND_MS = 1000

export function noSuchDatabase(name: string): NearsideError {
  return new NearsideError('DATABASE_NOT_FOUND', 404, `There is no database "${name}"`)
}

/** A node's databases: its main one, which is always open, and others that open on first use. */
export class Databases {
  readonly main: Database | undefined
  readonly #surroundings: Surroundings
  readonly #open = new Map<string, Database>()
  readonly #closing = new Map<string, Promise<void>>()
  readonly #shelf: Shelf | undefined
  readonly #tending: Timer | undefined

  constructor(surroundings: Surroundings) {
    const { databases, replicaPath } = surroundings.settings
    const { main, listed, template, diskBudget } = databases
    this.#surroundings = surroundings
    this.main = main && new Database(main.name, main.origin, replicaPath, surroundings)
    if (!template && listed.size === 0) return
    this.#shelf = new Shelf(dirname(replicaPath), diskBudget)
    this.#tending = setInterval(() => this.#tend(), Math.min(TEND_MS, databases.idleMs))
  }

  /** Whether there is any database but the main one. */
  get areMany(): boolean {
    return this.#shelf !== undefined
  }

  get open(): Database[] {
    return this.main ? [this.main, ...this.#open.values()] : [...this.#open.values()]
  }

  /** Names of those that are on disk and not open. */
  get closed(): string[] {
    return this.#shelf?.names.filter((name) => !this.#open.has(name)) ?? []
  }

  ifOpen(name: string): Database | undefined {
    return name === this.main?.name ? this.main : this.#open.get(name)
  }

  knows(name: string): boolean {
    return name === this.main?.name || this.#addressOf(name) !== undefined
  }

  /** Opens it if need be. The name has been checked. Call `release` on it afterwards. */
  acquire(name: string): Database | Promise<Database> {
    const database = this.ifOpen(name)
    if (database) return database.hold()
    const closing = this.#closing.get(name)
    if (closing) return closing.then(() => this.acquire(name))
    const address = this.#addressOf(name)
    if (!address || !this.#shelf) throw noSuchDatabase(name)
    this.#makeRoom()
    const opened = new Database(name, address, this.#shelf.pathOf(name), this.#surroundings)
    this.#open.set(name, opened)
    return opened.hold()
  }

  /** Another node says that a database has changed. With no name, any may have. */
  notice(name: string | undefined): void {
    if (name === undefined) for (const database of this.open) database.notice()
    else this.ifOpen(name)?.notice()
  }

  async close(): Promise<void> {
    clearInterval(this.#tending)
    await Promise.all([
      ...this.open.map(({ replica }) => replica.close(true)),
      ...this.#closing.values(),
    ])
  }

  #addressOf(name: string): OriginAddress | undefined {
    const { listed, template } = this.#surroundings.settings.databases
    return (
      listed.get(name) ??
      (template && { ...template, url: template.url.replaceAll(PLACEHOLDER, name) })
    )
  }

  #byLastUse(): Database[] {
    return [...this.#open.values()].sort((a, b) => a.usedAt - b.usedAt)
  }

  #makeRoom(): void {
    const { mostOpen } = this.#surroundings.settings.databases
    if (this.#open.size < mostOpen) return
    const unused = this.#byLastUse().filter(({ isInUse }) => !isInUse)
    for (const database of unused.slice(0, this.#open.size - mostOpen + 1))
      this.#close(database, false)
  }

  #tend(): void {
    const shelf = this.#shelf as Shelf
    const { idleMs } = this.#surroundings.settings.databases
    for (const database of this.#byLastUse()) {
      shelf.measure(database.name)
      if (database.isInUse) continue
      const { isMissing } = database.replica
      if (isMissing || performance.now() - database.usedAt > idleMs)
        this.#close(database, isMissing)
    }
    // The one used last stays, or a database larger than the budget would be fetched for ever.
    for (const name of shelf.isOverBudget ? shelf.names.slice(0, -1) : []) {
      if (!shelf.isOverBudget || this.#closing.has(name)) break
      const database = this.#open.get(name)
      if (!database) shelf.remove(name)
      else if (!database.isInUse) this.#close(database, true)
    }
  }

  #close({ name, replica }: Database, remove: boolean): void {
    const shelf = this.#shelf as Shelf
    this.#open.delete(name)
    if (remove) shelf.forget(name)
    const closed = replica
      .close(false)
      .then(() => {
        this.#surroundings.log.debug({ database: name, removed: remove }, 'Closed')
        replica.release(remove)
        if (remove) shelf.remove(name)
      })
      .catch((error) =>
        this.#surroundings.log.warn({ database: name, cause: messageOf(error) }, 'Closing failed'),
      )
      .finally(() => this.#closing.delete(name))
    this.#closing.set(name, closed)
  }
}
