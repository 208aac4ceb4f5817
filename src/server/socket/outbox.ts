import type { ServerWebSocket } from 'bun'
import type { Encoded } from '../../hrana/codec.ts'
import type { Reservation } from '../../memory-budget.ts'

const CONGESTED_BYTES = 1024 * 1024

interface Congestion {
  over: PromiseWithResolvers<void>
  /** Runs out if the client takes nothing of what it has been sent. */
  deadline: Timer
  /** The memory of what has been sent and not taken. */
  unsent: Reservation
}

/** What a WebSocket sends, and the limit on a client that does not take it. */
export class Outbox {
  readonly #clientMs: number
  readonly #reserve: () => Reservation
  #socket: ServerWebSocket<unknown> | undefined
  #congestion: Congestion | undefined

  constructor(socket: ServerWebSocket<unknown>, clientMs: number, reserve: () => Reservation) {
    this.#socket = socket
    this.#clientMs = clientMs
    this.#reserve = reserve
  }

  /** Set while the client is not taking what it is sent. */
  get congestion(): Promise<void> | undefined {
    return this.#congestion?.over.promise
  }

  send(message: Encoded): void {
    const socket = this.#socket
    if (socket?.send(message) !== -1 || socket.getBufferedAmount() <= CONGESTED_BYTES) return
    this.#congestion ??= {
      over: Promise.withResolvers(),
      deadline: setTimeout(() => socket.terminate(), this.#clientMs),
      unsent: this.#reserve(),
    }
    this.#congestion.unsent.resize(socket.getBufferedAmount())
  }

  drained(): void {
    if (!this.#congestion) return
    const { over, deadline, unsent } = this.#congestion
    const buffered = this.#socket?.getBufferedAmount() ?? 0
    unsent.resize(buffered)
    deadline.refresh()
    if (buffered > CONGESTED_BYTES) return
    this.#congestion = undefined
    clearTimeout(deadline)
    unsent.release()
    over.resolve()
  }

  close(): void {
    this.#socket = undefined
    this.drained()
  }
}
