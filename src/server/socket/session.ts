import type { ServerWebSocket } from 'bun'
import type { Caller } from '../../access/gate.ts'
import { NearsideError, ProtocolError, toHranaError } from '../../errors.ts'
import type { Codec, Encoded } from '../../hrana/codec.ts'
import type { SocketRequest, StreamResult, Version } from '../../hrana/types.ts'
import { Stream } from '../../stream/stream.ts'
import type { Visit } from '../../stream/visit.ts'
import { logRequest } from '../call.ts'
import type { Parts } from '../parts.ts'
import { Lane, type LaneHost } from './lane.ts'
import { SocketStreams } from './streams.ts'

const HELLO_MS = 5000
const MOST_OUTSTANDING = 2048
const CONGESTED_BYTES = 1024 * 1024
const LONGEST_REASON = 120

export const Close = {
  goingAway: 1001,
  wrongFrame: 1003,
  undecodable: 1007,
  violation: 1008,
  tooLarge: 1009,
  internal: 1011,
} as const

/** What the upgrade request asked for. */
export interface Handshake {
  version: Version
  codec: Codec
  strong: boolean
  bookmark: string | undefined
}

/** Hrana over one WebSocket: the hello, framing, and limits on what may be outstanding. */
export class SocketSession implements LaneHost {
  readonly #parts: Parts
  readonly #handshake: Handshake
  readonly #streams: SocketStreams
  #socket: ServerWebSocket<SocketSession> | undefined
  #caller: Caller | undefined
  #helloTimer: Timer | undefined
  #congestion: PromiseWithResolvers<void> | undefined
  #paused = false
  #outstanding = { count: 0, bytes: 0 }

  constructor(parts: Parts, handshake: Handshake) {
    this.#parts = parts
    this.#handshake = handshake
    const newLane = (): Lane => new Lane(new Stream(parts.database), this)
    this.#streams = new SocketStreams(handshake.version, parts.settings.limits, newLane)
  }

  get congestion(): Promise<void> | undefined {
    return this.#congestion?.promise
  }

  /** Whether closing it now would cost its client nothing. */
  get isIdle(): boolean {
    return this.#outstanding.count === 0 && !this.#streams.inTransaction
  }

  opened(socket: ServerWebSocket<SocketSession>): void {
    this.#socket = socket
    this.#helloTimer = setTimeout(
      () => this.close(Close.violation, 'No hello came in time'),
      HELLO_MS,
    )
  }

  received(frame: Encoded): void {
    if (!this.#socket) return
    const { codec } = this.#handshake
    if (codec.isBinary === (typeof frame === 'string')) {
      const kind = codec.isBinary ? 'text' : 'binary'
      this.close(
        Close.wrongFrame,
        `Received a ${kind} WebSocket message, which is not supported in this encoding`,
      )
    } else if (frame.length > this.#parts.settings.limits.bodyBytes) {
      this.close(
        Close.tooLarge,
        `A message may be at most ${this.#parts.settings.limits.bodyBytes} bytes`,
      )
    } else {
      try {
        const message = codec.decodeMessage(frame)
        if (message.type === 'hello') this.#hello(message.jwt ?? undefined)
        else this.#request(message.request_id, message.request, frame.length)
      } catch (error) {
        this.#fail(error)
      }
    }
  }

  drained(): void {
    if ((this.#socket?.getBufferedAmount() ?? 0) > CONGESTED_BYTES) return
    this.#congestion?.resolve()
    this.#congestion = undefined
    this.#account(0, 0)
  }

  close(code: number, reason: string): void {
    const socket = this.#socket
    this.closed()
    socket?.close(code, reason.replace(/[^ -~]/g, '?').slice(0, LONGEST_REASON))
  }

  closed(): void {
    this.#socket = undefined
    clearTimeout(this.#helloTimer)
    this.#streams.abandon()
    this.drained()
  }

  async visit<T>(index: number | undefined, work: (visit: Visit) => Promise<T>): Promise<T> {
    const began = performance.now()
    const { strong, bookmark } = this.#handshake
    const visit: Visit = { strong, bookmark, index, abandoned: () => !this.#socket, route: 'local' }
    let status = 200
    try {
      return await work(visit)
    } catch (error) {
      status = error instanceof NearsideError ? error.status : 500
      if (!(error instanceof NearsideError))
        this.#parts.log.error({ err: error }, 'A request failed unexpectedly')
      throw error
    } finally {
      logRequest(this.#parts, 'websocket', status, visit, began)
    }
  }

  #hello(token: string | undefined): void {
    const { codec } = this.#handshake
    try {
      this.#caller = this.#parts.gate.admit(token)
    } catch (error) {
      this.#send(codec.helloResult(toHranaError(error)))
      this.close(Close.violation, 'Authentication failed')
      return
    }
    clearTimeout(this.#helloTimer)
    this.#send(codec.helloResult())
  }

  #request(id: number, request: SocketRequest, size: number): void {
    if (!this.#caller) throw new ProtocolError('Received a request before hello message')
    this.#account(1, size)
    const respond = (result: StreamResult): void => {
      this.#account(-1, -size)
      this.#send(this.#handshake.codec.response(id, result))
    }
    try {
      this.#streams.handle(request, respond)
    } catch (error) {
      if (error instanceof ProtocolError || !(error instanceof NearsideError)) throw error
      respond(toHranaError(error))
    }
  }

  /** The socket is not read while too much of what it has sent is unanswered. */
  #account(count: number, bytes: number): void {
    const outstanding = this.#outstanding
    outstanding.count += count
    outstanding.bytes += bytes
    const full =
      outstanding.count > MOST_OUTSTANDING ||
      outstanding.bytes > this.#parts.settings.limits.bodyBytes
    this.#throttle(full || this.#congestion !== undefined)
  }

  #throttle(paused: boolean): void {
    if (paused === this.#paused) return
    this.#paused = paused
    if (paused) this.#socket?.pause()
    else this.#socket?.resume()
  }

  #send(message: Encoded): void {
    if (this.#socket?.send(message) !== -1 || this.#socket.getBufferedAmount() <= CONGESTED_BYTES)
      return
    this.#congestion ??= Promise.withResolvers()
  }

  #fail(error: unknown): void {
    if (error instanceof ProtocolError) {
      this.close(error.code === 'UNDECODABLE' ? Close.undecodable : Close.violation, error.message)
      return
    }
    this.#parts.log.error({ err: error }, 'A WebSocket failed unexpectedly')
    this.close(Close.internal, 'Internal error')
  }
}
