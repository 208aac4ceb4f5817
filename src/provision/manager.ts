import { addressOf, DATABASE_NAME, NAME_RULE } from '../config/databases.ts'
import type { OriginAddress } from '../config/fields.ts'
import type { ProvisionSettings } from '../config/provision.ts'
import type { Settings } from '../config/settings.ts'
import { NearsideError } from '../errors.ts'
import { Origin } from '../origin/origin.ts'
import { OWN_READ, ownStatement, sendPipeline } from '../origin/pipeline.ts'
import { CATALOG } from './catalog.ts'
import { type Host, type HostedDatabase, ProvisionFailed } from './host.ts'
import { PlatformHost } from './platform.ts'
import { SqldHost } from './sqld.ts'

/** How long a new database may take to answer with the template's tables. */
const READY = { firstMs: 25, longestGapMs: 500, longestMs: 20_000 }

/** What the origin shows of a database. Turso Cloud answers for a missing one with 404 or 502. */
export type Sight = 'filled' | 'empty' | 'missing' | 'unknown'

/** Creates, lists and deletes the databases of the URL's template. A node and the commands both use it. */
export class Manager {
  readonly template: string | undefined
  readonly #host: Host
  readonly #settings: Settings

  constructor(settings: Settings, provision: ProvisionSettings) {
    this.#settings = settings
    this.template = provision.template
    this.#host =
      provision.kind === 'platform'
        ? new PlatformHost(provision)
        : new SqldHost(provision, this.#originOf(CATALOG))
  }

  /** Whether a name is one of those that it may create and delete. */
  manages(name: string): boolean {
    return name !== CATALOG && !this.#settings.databases.listed.has(name)
  }

  exists(name: string): Promise<boolean> {
    return this.#host.exists(name)
  }

  async list(): Promise<HostedDatabase[]> {
    return (await this.#host.list()).sort((a, b) => a.name.localeCompare(b.name))
  }

  /** Creates it unless it exists, and says which. Call `whenWhole` before it is used. */
  create(name: string): Promise<boolean> {
    this.#check(name)
    return this.#host.create(name, name === this.template ? undefined : this.template)
  }

  /** Enters a namespace that was made some other way as a copy of the template. */
  async adopt(name: string): Promise<void> {
    this.#check(name)
    if (!this.#host.adopt)
      throw new NearsideError(
        'NOT_SUPPORTED',
        400,
        'Turso itself records what a database was made from',
      )
    if (!(await this.exists(name))) throw notHosted(name)
    await this.#host.adopt(name, name === this.template ? undefined : this.template)
  }

  /** Says whether there was such a database. With `onlyCopies`, one not made from the template stays. */
  async delete(name: string, onlyCopies = false): Promise<boolean> {
    this.#check(name)
    if (name === this.template)
      throw new NearsideError(
        'DATABASE_PROTECTED',
        409,
        'New databases are made from this one, so it is not deleted',
      )
    const found = await this.#host.find(name)
    if (!found || (onlyCopies && found.template !== (this.template ?? null))) return false
    await this.#host.delete(name)
    return true
  }

  async look(name: string): Promise<Sight> {
    const query = {
      type: 'execute',
      stmt: ownStatement('SELECT 1 FROM sqlite_schema LIMIT 1'),
    } as const
    try {
      const { results } = await sendPipeline(
        this.#originOf(name),
        undefined,
        [query, { type: 'close' }],
        OWN_READ,
      )
      if (results[0]?.type !== 'ok') return 'unknown'
      return results[0].response.result?.rows?.length ? 'filled' : 'empty'
    } catch (error) {
      return error instanceof NearsideError && error.status === 404 ? 'missing' : 'unknown'
    }
  }

  /** Waits until a database that exists is served, and has the template's tables if it is a copy. */
  async whenWhole(name: string, first?: Sight): Promise<void> {
    const deadline = performance.now() + READY.longestMs
    let mayBeEmpty: boolean | undefined
    for (
      let gapMs = READY.firstMs, sight = first;
      ;
      gapMs = Math.min(gapMs * 2, READY.longestGapMs)
    ) {
      sight ??= await this.look(name)
      if (sight === 'empty') mayBeEmpty ??= await this.#mayBeEmpty(name)
      // A copy that stays empty for so long has been emptied by its user.
      const isLate = performance.now() > deadline
      if (sight === 'filled' || (sight === 'empty' && (mayBeEmpty || isLate))) return
      if (isLate)
        throw new ProvisionFailed(`${name} exists, and the origin does not serve it`, true)
      sight = undefined
      await Bun.sleep(gapMs)
    }
  }

  async #mayBeEmpty(name: string): Promise<boolean> {
    const { template } = this
    if (!template || name === template || (await this.look(template)) === 'empty') return true
    return (await this.#host.find(name))?.template !== template
  }

  #check(name: string): void {
    if (!DATABASE_NAME.test(name))
      throw new NearsideError(
        'DATABASE_NAME_INVALID',
        400,
        `A database's name is made of ${NAME_RULE}`,
      )
    if (!this.manages(name))
      throw new NearsideError(
        'DATABASE_PROTECTED',
        409,
        `The name "${name}" is not one that Nearside creates or deletes`,
      )
  }

  #originOf(name: string): Origin {
    const { databases, limits } = this.#settings
    return new Origin(addressOf(databases, name) as OriginAddress, limits)
  }
}

export function notHosted(name: string): NearsideError {
  return new NearsideError(
    'DATABASE_NOT_FOUND',
    404,
    `There is no database "${name}" that Nearside manages`,
  )
}
