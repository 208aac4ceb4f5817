import { isIP } from 'node:net'
import type { Commit } from '../store/manifest.ts'
import {
  Diverged,
  digestOf,
  type Follower,
  refusal,
  relay,
  type SyncContext,
  whole,
} from './follower.ts'
import { type FrameHeader, FrameScanner, mergeTransactions } from './frame-scanner.ts'
import { decodeHello, type Hello, offsetRequest } from './sqld-messages.ts'

export const SERVICE = '/wal_log.ReplicationLog/'
const PASSED_HEADERS = /^(content-type|accept|te|x-session-token|x-libsql-client-version|grpc-.*)$/
const FAILED_PRECONDITION = '9'
const OUT_OF_RANGE = '11'

/** The namespace that the library would ask for at this URL, as its header has it. */
export function namespaceHeader(originUrl: string): string {
  const { hostname } = new URL(originUrl)
  const named = hostname.includes('.') && !isIP(hostname)
  const namespace = named ? hostname.slice(0, hostname.indexOf('.')) : 'default'
  return Buffer.from(namespace).toBase64({ omitPadding: true })
}

/** Follows sqld's log (protocol v1). */
export class LogFollower implements Follower {
  readonly #context: SyncContext
  #logId: string

  constructor(context: SyncContext) {
    this.#context = context
    this.#logId = context.history.logId ?? ''
  }

  async handle(request: Request, path: string): Promise<Response> {
    if (!path.startsWith(SERVICE)) return new Response(null, { status: 404 })
    const call = path.slice(SERVICE.length)
    const headers = new Headers(passedHeaders(request.headers))
    const response = await this.#call(call, headers, await request.bytes())
    const init = { headers: passedHeaders(response.headers) }
    const status = response.headers.get('grpc-status') ?? '0'
    if (status !== '0') {
      const message = decodeURIComponent(response.headers.get('grpc-message') ?? '')
      // The addon deals with these two. It would retry others for seconds.
      if (message === 'NO_HELLO' || message === 'NEED_SNAPSHOT') return new Response(null, init)
      if (status === OUT_OF_RANGE) return new Response(null, init)
      throw new Error(`the origin refused ${call}: ${message}`)
    }
    if (call === 'Hello') {
      const body = await whole(this.#context.read(response))
      await this.#greeted(decodeHello(body), headers)
      return new Response(body, init)
    }
    await this.#context.betweenTransactions()
    const frames = this.#watch(response, call === 'Snapshot' ? 'snapshot' : 'batch')
    return new Response(relay(frames, this.#context), init)
  }

  async #call(call: string, given: Headers, body: Uint8Array): Promise<Response> {
    const headers = new Headers(given)
    headers.set('x-namespace-bin', namespaceHeader(this.#context.originUrl))
    const response = await this.#context.fetch(SERVICE + call, { method: 'POST', headers, body })
    if (!response.ok) throw refusal(response, SERVICE + call)
    return response
  }

  /** sqld keeps its log's name when it is restored from a copy, but every start is a new run. */
  async #greeted({ logId, runId, session, index = -1 }: Hello, headers: Headers): Promise<void> {
    const { history } = this.#context
    if (history.logId !== null && history.logId !== logId) throw new Diverged('it has a new log')
    this.#logId = logId
    const { newestCommit } = history
    if (newestCommit && (history.runId !== runId || index < newestCommit.frame)) {
      headers.set('x-session-token', session)
      await this.#verify(newestCommit, headers)
    }
    this.#context.identified(logId, runId)
  }

  /** A frame's checksum runs over all the frames before it. */
  async #verify(newestCommit: Commit, headers: Headers): Promise<void> {
    const response = await this.#call('BatchLogEntries', headers, offsetRequest(newestCommit.frame))
    const status = response.headers.get('grpc-status') ?? '0'
    const message = response.headers.get('grpc-message')
    if (status === FAILED_PRECONDITION && message === 'NEED_SNAPSHOT') {
      throw new Diverged('it restarted, and no longer has the frames that would show its history')
    }
    if (status !== '0' && status !== OUT_OF_RANGE) throw new Error(`the origin refused: ${message}`)
    const scanner = new FrameScanner('batch')
    for await (const chunk of this.#context.read(response)) {
      const [first] = scanner.scan(chunk)
      if (!first) continue
      if (this.#commitAt(first).digest === newestCommit.digest) return
      break
    }
    throw new Diverged('it was restored to an earlier state')
  }

  async *#watch(response: Response, kind: 'batch' | 'snapshot'): AsyncGenerator<Uint8Array> {
    const scanner = new FrameScanner(kind)
    let seen = 0
    for await (const chunk of this.#context.read(response)) {
      const headers = scanner.scan(chunk)
      // A snapshot runs from its newest frame back, and is one transaction.
      const commits = headers.filter((each) => (kind === 'batch' ? each.isCommit : seen++ === 0))
      if (headers.length > 0) this.#context.passing(commits.map((each) => this.#commitAt(each)))
      mergeTransactions(chunk, commits)
      yield chunk
    }
  }

  #commitAt({ frame, checksum }: FrameHeader): Commit {
    return {
      generation: 0,
      frame,
      digest: `${digestOf(this.#logId).slice(-6)}_${digestOf(frame, String(checksum))}`,
    }
  }
}

/** The headers that either sync protocol needs, and no credential. */
export function passedHeaders(headers: Headers): Record<string, string> {
  return Object.fromEntries([...headers].filter(([name]) => PASSED_HEADERS.test(name)))
}
