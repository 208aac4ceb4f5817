import type { OriginAddress } from '../config/fields.ts'
import type { Limits } from '../config/settings.ts'

/**
 * The time limit of a probe. With the wait before one, it keeps a request to a silent origin under
 * three seconds.
 */
const PROBE_MS = 1750
const GRPC_UNAUTHENTICATED = '16'

export function isGatewayFailure(status: number): boolean {
  return status === 502 || status === 503 || status === 504
}

/** Turso Cloud's whole answer, with a 400, to a token that it cannot parse. */
const UNPARSED_TOKEN = /^\{\s*"error"\s*:\s*"JWT error: \w+"\s*\}\s*$/
const LONGEST_TOKEN_REFUSAL = 256

async function withTokenRefusalAs401(response: Response): Promise<Response> {
  const { status, headers } = response
  if (Number(headers.get('content-length')) > LONGEST_TOKEN_REFUSAL) return response
  const body = await response.text()
  return new Response(body, { status: UNPARSED_TOKEN.test(body) ? 401 : status, headers })
}

/** The origin's address and token, and whether it has been answering. */
export class Origin {
  readonly url: string
  readonly limits: Limits
  /** Called when it answers after it did not. */
  onReturn: () => void = () => {}
  /** When it last answered anything. */
  heardAt = 0
  readonly #authorization: string | undefined
  #state: 'up' | 'down' | 'refusing' = 'up'
  #probe: Promise<boolean> | undefined

  constructor({ url, token }: OriginAddress, limits: Limits) {
    this.url = url
    this.limits = limits
    this.#authorization = token && `Bearer ${token}`
  }

  /** Whether it answered, and took the token, when it was last asked. */
  get isUp(): boolean {
    return this.#state === 'up'
  }

  get isDown(): boolean {
    return this.#state === 'down'
  }

  /**
   * Sends a request with the node's token. `base` is where an open stream lives, if the origin
   * named another place for it.
   */
  async fetch(path: string, init: RequestInit, base: string = this.url): Promise<Response> {
    const headers = new Headers(init.headers)
    if (this.#authorization) {
      headers.set('authorization', this.#authorization)
      if (headers.has('x-namespace-bin')) headers.set('x-authorization', this.#authorization)
    }
    let response: Response
    try {
      response = await fetch(base + path, { ...init, headers, redirect: 'manual' })
      const target = init.method === 'POST' ? null : this.trusted(response.headers.get('location'))
      if (target) response = await fetch(target, { ...init, headers, redirect: 'manual' })
      if (response.status === 400) response = await withTokenRefusalAs401(response)
    } catch (error) {
      if (init.signal?.reason?.name !== 'AbortError') this.#state = 'down'
      throw error
    }
    this.#note(response, path)
    return response
  }

  /** Whether anything answers now. Concurrent callers share one probe. */
  probe(): Promise<boolean> {
    const began = performance.now()
    this.#probe ??= this.fetch('/health', { signal: AbortSignal.timeout(PROBE_MS) })
      .then((response) => response.arrayBuffer())
      .catch(() => {})
      .then(() => {
        this.#probe = undefined
        if (this.heardAt >= began && this.isDown) this.#state = 'up'
        return !this.isDown
      })
    return this.#probe
  }

  /** A URL that the origin named, if the token may go there: the same server, or a sibling over TLS. */
  trusted(named: string | null | undefined): string | undefined {
    const target = named ? URL.parse(named) : null
    if (!target) return undefined
    const own = new URL(this.url)
    const parent = own.hostname.slice(own.hostname.indexOf('.'))
    const sibling =
      target.protocol === 'https:' &&
      /^\..+\.[a-z]+$/.test(parent) &&
      target.hostname.endsWith(parent)
    return sibling || target.origin === own.origin ? target.href.replace(/\/+$/, '') : undefined
  }

  #note({ status, ok, headers }: Response, path: string): void {
    if (isGatewayFailure(status)) {
      // Turso Cloud's sync service can fail while its queries work.
      if (path === '/health' || path.startsWith('/v3/')) this.#state = 'down'
      else if (this.isDown) this.probe()
      return
    }
    this.heardAt = performance.now()
    const was = this.#state
    if (status === 401 || headers.get('grpc-status') === GRPC_UNAUTHENTICATED) {
      if (path !== '/health' || was === 'down') this.#state = 'refusing'
    } else if (was === 'down' || (ok && path !== '/health')) {
      this.#state = 'up'
    }
    if (was !== 'up' && this.isUp) this.onReturn()
  }
}
