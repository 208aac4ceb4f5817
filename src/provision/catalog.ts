import { messageOf, statusOf } from '../errors.ts'
import type { Value } from '../hrana/types.ts'
import type { Origin } from '../origin/origin.ts'
import { type OriginResult, OWN_READ, ownStatement, sendPipeline } from '../origin/pipeline.ts'
import { type HostedDatabase, ProvisionFailed } from './host.ts'

/** The namespace that holds it. No caller reaches it through a node. */
export const CATALOG = 'nearside-catalog'

const SCHEMA = `CREATE TABLE IF NOT EXISTS databases_v1 (name TEXT PRIMARY KEY, template TEXT) WITHOUT ROWID;
  CREATE TABLE IF NOT EXISTS claims_v1 (name TEXT PRIMARY KEY, holder TEXT, until INTEGER) WITHOUT ROWID`
/** A claim outlasts the requests made under it, and lapses if its holder dies. */
const CLAIM = `INSERT INTO claims_v1 VALUES (?, ?, unixepoch() + 150) ON CONFLICT DO UPDATE
  SET holder = excluded.holder, until = excluded.until WHERE until < unixepoch() RETURNING 1`
const CLAIM_WAIT = { pollMs: 50, longestMs: 20_000 }
const ATTEMPTS = 5

/** Nearside's list of the namespaces that it has made. sqld has no way to list them, or their origins. */
export class Catalog {
  readonly #origin: Origin
  readonly #createNamespace: () => Promise<unknown>

  constructor(origin: Origin, createNamespace: () => Promise<unknown>) {
    this.#origin = origin
    this.#createNamespace = createNamespace
  }

  async list(name?: string): Promise<HostedDatabase[]> {
    const where = name === undefined ? 'ORDER BY name' : 'WHERE name = ?'
    const rows = await this.#run(
      `SELECT name, template FROM databases_v1 ${where}`,
      name === undefined ? [] : [name],
    )
    const textOf = (cell: Value | undefined): string | null =>
      cell?.type === 'text' ? cell.value : null
    return rows.map(([own, template]) => ({ name: textOf(own) ?? '', template: textOf(template) }))
  }

  async add(name: string, template: string | undefined): Promise<void> {
    await this.#run('REPLACE INTO databases_v1 VALUES (?, ?)', [name, template])
  }

  async remove(name: string): Promise<void> {
    await this.#run('DELETE FROM databases_v1 WHERE name = ?', [name])
  }

  /** Keeps every other node and command from creating or deleting this name, until it is disposed of. */
  async claim(name: string): Promise<AsyncDisposable> {
    const holder = crypto.randomUUID()
    const deadline = performance.now() + CLAIM_WAIT.longestMs
    while ((await this.#run(CLAIM, [name, holder])).length === 0) {
      if (performance.now() > deadline)
        throw new ProvisionFailed(`another node is still creating or deleting ${name}`, true)
      await Bun.sleep(CLAIM_WAIT.pollMs)
    }
    return {
      [Symbol.asyncDispose]: async () => {
        await this.#run('DELETE FROM claims_v1 WHERE name = ? AND holder = ?', [name, holder])
      },
    }
  }

  /** Runs one statement, and makes the catalog first if that shows it to be missing. */
  async #run(sql: string, texts: (string | undefined)[]): Promise<Value[][]> {
    const args = texts.map(
      (value): Value => (value === undefined ? { type: 'null' } : { type: 'text', value }),
    )
    const statement = { type: 'execute', stmt: { ...ownStatement(sql), args } } as const
    let cause = ''
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const requests = [
        ...(attempt > 0 ? [{ type: 'sequence', sql: SCHEMA } as const] : []),
        statement,
      ]
      let result: OriginResult | undefined
      try {
        const options = { ...OWN_READ, writes: true }
        const reply = await sendPipeline(
          this.#origin,
          undefined,
          [...requests, { type: 'close' }],
          options,
        )
        result = reply.results.at(-2)
      } catch (error) {
        cause = messageOf(error)
        if (statusOf(error) !== 404) break
        await this.#createNamespace()
      }
      if (result?.type === 'ok') return result.response.result?.rows ?? []
      cause = result?.error.message ?? cause
    }
    throw new ProvisionFailed(
      `the namespace ${CATALOG} cannot be used with TURSO_AUTH_TOKEN: ${cause}`,
      true,
    )
  }
}
