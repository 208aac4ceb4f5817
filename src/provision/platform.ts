import { z } from 'zod'
import type { ProvisionSettings } from '../config/provision.ts'
import { Api, type ApiAnswer } from './api.ts'
import type { Host, HostedDatabase } from './host.ts'

const database = z.object({
  Name: z.string(),
  group: z.string().nullish(),
  parent: z.object({ name: z.string().nullish() }).nullish(),
})
type Database = z.output<typeof database>

function hosted({ Name, parent }: Database): HostedDatabase {
  return { name: Name, template: parent?.name ?? null }
}

function bodyOf<T>(schema: z.ZodType<T>, answer: ApiAnswer): T {
  const body = answer.status === 200 ? schema.safeParse(answer.body).data : undefined
  if (!body) throw answer.failure()
  return body
}

/** One group of an organisation, through Turso's Platform API. */
export class PlatformHost implements Host {
  readonly #api: Api
  readonly #group: string

  constructor({ url, token, group }: ProvisionSettings) {
    this.#api = new Api(url, 'Bearer', token)
    this.#group = group
  }

  async exists(name: string): Promise<boolean> {
    return (await this.#get(name)) !== undefined
  }

  async create(name: string, template: string | undefined): Promise<boolean> {
    const seed = template && { type: 'database', name: template }
    const answer = await this.#api.send('POST', '/databases', { name, group: this.#group, seed })
    if (answer.status !== 200 && answer.status !== 409) throw answer.failure()
    return answer.status === 200
  }

  async list(): Promise<HostedDatabase[]> {
    const answer = await this.#api.send('GET', `/databases?group=${this.#group}`)
    const { databases } = bodyOf(z.object({ databases: z.array(database).nullable() }), answer)
    return (databases ?? []).filter(({ group }) => group === this.#group).map(hosted)
  }

  async find(name: string): Promise<HostedDatabase | undefined> {
    const found = await this.#get(name)
    return found?.group === this.#group ? hosted(found) : undefined
  }

  async delete(name: string): Promise<void> {
    const answer = await this.#api.send('DELETE', `/databases/${name}`)
    if (answer.status !== 200 && answer.status !== 404) throw answer.failure()
  }

  async #get(name: string): Promise<Database | undefined> {
    const answer = await this.#api.send('GET', `/databases/${name}`)
    return answer.status === 404 ? undefined : bodyOf(z.object({ database }), answer).database
  }
}
