import { type Field, field, withoutBrackets } from './fields.ts'

/** Where Redis is, from `REDIS_CONNECTION_STRING`. */

export interface RedisHost {
  host: string
  port: number
}

export interface RedisAddress {
  kind: 'single' | 'cluster' | 'sentinel'
  /** The server, some nodes of the cluster, or the sentinels. */
  hosts: RedisHost[]
  hasTls: boolean
  username: string | undefined
  password: string | undefined
  db: number | undefined
  /** The name under which the sentinels know the master. */
  master: string | undefined
  /** The URL's parameters, which ioredis takes as options. */
  parameters: Record<string, string>
}

const PARTS = /^redis(s?)(?:\+(cluster|sentinel))?:\/\/(?:([^/?#]*)@)?([^/?#]+)(.*)$/i
const FORMS = 'must be a redis:// or rediss:// URL, or one of redis+sentinel:// or redis+cluster://'

function decoded(text: string): string | undefined {
  try {
    return decodeURIComponent(text) || undefined
  } catch {
    throw new Error('must have each % in its password written as %25')
  }
}

export const redisAddress: Field<RedisAddress> = field((text) => {
  const [, tls, written = 'single', login = '', list = '', rest = ''] =
    PARTS.exec(text.includes('://') ? text : `redis://${text}`) ?? []
  const kind = written.toLowerCase() as RedisAddress['kind']
  const urls = list.split(',').map((host) => URL.parse(`redis://${login}@${host}${rest}`))
  const [first] = urls
  if (!first || !urls.every((url) => url?.hostname)) throw new Error(FORMS)
  if (kind === 'single' && urls.length > 1)
    throw new Error('has several hosts, so it must begin redis+sentinel:// or redis+cluster://')
  const path = first.pathname.split('/').filter(Boolean)
  const master = kind === 'sentinel' ? decoded(path.shift() ?? '') : undefined
  if (kind === 'sentinel' && !master)
    throw new Error("must end in the master's name, as in redis+sentinel://host:26379/mymaster")
  return {
    kind,
    hosts: (urls as URL[]).map(({ hostname, port }) => ({
      host: withoutBrackets(hostname),
      port: Number(port || (kind === 'sentinel' ? 26_379 : 6379)),
    })),
    hasTls: Boolean(tls),
    username: decoded(first.username),
    password: decoded(first.password),
    db: Number.parseInt(path[0] ?? '', 10) || undefined,
    master,
    parameters: Object.fromEntries(first.searchParams),
  }
})
