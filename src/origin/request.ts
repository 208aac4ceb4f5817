import { COPIES } from '../config/memory.ts'
import { NearsideError } from '../errors.ts'
import { garbage } from '../garbage.ts'
import { messageJsonInSlices } from '../hrana/encode.ts'
import type { Reservation } from '../memory-budget.ts'
import {
  networkFailure,
  OriginUnavailable,
  OutcomeUnknown,
  type RequestEffects,
  type Sent,
  statusFailure,
} from './failures.ts'
import type { Origin } from './origin.ts'

/** A stream that the origin holds open. */
export interface OriginStream {
  baton: string
  url?: string
}

export interface RequestOptions extends RequestEffects {
  /** It carries what the caller sent as several requests. */
  merged?: boolean
  /** Replaces the usual limit on the answer's size. */
  mostBytes?: number
  /** It begins or goes on with a transaction or a session, which would be lost with its answer. */
  isBound?: boolean
  /** Where the answer's memory is reserved. The node's own requests have none. */
  memory?: Reservation
  abandoned(): boolean
}

/**
 * How long the origin may be silent before it is probed, to tell a slow statement from a dead link.
 */
const SILENCE_MS = 750
/**
 * The upload rate that is assumed. An upload can fill the link, so the first probe waits for it.
 */
const UPLOAD_BYTES_PER_MS = 250
/** How long a transaction's answer is awaited after its caller has gone. Only its baton can close it. */
const BOUND_MS = 5000
const LONGEST_ERROR = 64 * 1024

/** One request to the origin, in which no wait is without a limit. */
export class OriginRequest {
  readonly #origin: Origin
  readonly #options: RequestOptions
  readonly #abort = new AbortController()
  #declaredBytes: number | undefined
  #reader: ReadableStreamDefaultReader<Uint8Array> | undefined

  constructor(origin: Origin, options: RequestOptions) {
    this.#origin = origin
    this.#options = options
  }

  /** Posts a Hrana message on a stream, and resolves once a 200 has begun to arrive. */
  async post(path: string, stream: OriginStream | undefined, message: object): Promise<void> {
    const body = await messageJsonInSlices({ baton: stream?.baton ?? null, ...message })
    const init = { method: 'POST', body, headers: { 'content-type': 'application/json' } }
    const response = await this.send(path, init, stream?.url, body.length)
    if (response.status !== 200)
      await this.expectOk(response, {
        hadBaton: stream !== undefined,
        isCursor: path === '/v3/cursor',
      })
  }

  async expectOk({ status }: Response, sent: Sent = {}): Promise<void> {
    if (status === 200) return
    const body = await this.bytes(LONGEST_ERROR).catch(() => '')
    throw statusFailure(status, body.toString(), { ...this.#options, ...sent })
  }

  /** Sends the request. The response's body must be taken through `next` or `bytes`. */
  async send(path: string, init: RequestInit, base?: string, size = 0): Promise<Response> {
    const origin = this.#origin
    // Finding out first turns an unknown outcome into a known one.
    if (origin.isDown && !(await origin.probe())) throw new OriginUnavailable('it does not answer')
    const sent = origin.fetch(path, { ...init, signal: this.#abort.signal }, base)
    const response = await this.#guard(sent, size / UPLOAD_BYTES_PER_MS)
    const { headers } = response
    if (!headers.has('content-encoding'))
      this.#declaredBytes = Number(headers.get('content-length')) || undefined
    this.#reader = response.body?.getReader() as ReadableStreamDefaultReader<Uint8Array> | undefined
    return response
  }

  async next(): Promise<Uint8Array | undefined> {
    if (!this.#reader) return undefined
    const { value } = await this.#guard(this.#reader.read(), 0)
    this.#origin.heardAt = performance.now()
    await garbage.keepUp(value?.length ?? 0)
    return value
  }

  async bytes(mostBytes: number): Promise<Buffer> {
    const chunks: Uint8Array[] = []
    let [size, reserved] = [0, 0]
    for (let chunk = await this.next(); chunk; chunk = await this.next()) {
      size += chunk.length
      if (size > mostBytes) throw this.tooLarge()
      chunks.push(chunk)
      // In one step, or several answers would each hold a part and wait for the rest.
      if (reserved === 0 && size > this.#origin.limits.smallResultBytes) {
        reserved = Math.min(this.#declaredBytes ?? mostBytes, this.#origin.limits.responseBytes)
        await this.#reserve(reserved * COPIES.result)
      }
    }
    return Buffer.concat(chunks)
  }

  cancel(): void {
    this.#abort.abort()
  }

  tooLarge(): NearsideError {
    this.cancel()
    if (this.#options.writes) return new OutcomeUnknown('its response is too large to pass on')
    return new NearsideError('RESPONSE_TOO_LARGE', 400, 'Response is too large')
  }

  garbled(): NearsideError {
    this.cancel()
    return networkFailure(new Error('its answer is not Hrana'), this.#options.writes)
  }

  /** The answer to a write cannot be refused, since the write has run. */
  async #reserve(bytes: number): Promise<void> {
    const { memory, writes, isBound } = this.#options
    if (writes || isBound) return memory?.resize(memory.bytes + bytes)
    try {
      await memory?.grow(Math.max(bytes - memory.bytes, 0))
    } catch (error) {
      this.cancel()
      throw error
    }
  }

  async #guard<T>(work: Promise<T>, allowanceMs: number): Promise<T> {
    const origin = this.#origin
    const { writes, isBound } = this.#options
    const began = performance.now()
    let failure: NearsideError | undefined
    let settled = false
    const giveUp = (error: NearsideError): void => {
      if (settled) return
      failure = error
      this.cancel()
    }
    const look = async (): Promise<void> => {
      const now = performance.now()
      if (now - began >= origin.limits.originMs) {
        const cause = `it did not answer within ${origin.limits.originMs / 1000} s`
        giveUp(writes ? new OutcomeUnknown(cause, 504) : new OriginTimeout(cause))
      } else if (!writes && this.#options.abandoned() && !(isBound && now - began < BOUND_MS)) {
        giveUp(new OriginTimeout('the caller has gone'))
      } else if (now - began > allowanceMs && now - origin.heardAt >= SILENCE_MS / 2) {
        if (!(await origin.probe())) giveUp(networkFailure(new Error('it does not answer'), writes))
      }
    }
    const timer = setInterval(look, Math.min(SILENCE_MS, origin.limits.originMs + 1))
    try {
      return await work
    } catch (error) {
      throw failure ?? networkFailure(error, writes)
    } finally {
      settled = true
      clearInterval(timer)
    }
  }
}

class OriginTimeout extends NearsideError {
  constructor(cause: string) {
    super('ORIGIN_TIMEOUT', 504, `The origin timed out: ${cause}`)
  }
}
