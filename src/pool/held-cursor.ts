import { NearsideError } from '../errors.ts'
import type { Outcome } from '../ipc/messages.ts'
import { type HeldCursor, QueryTimeout } from './read.ts'

interface Reader {
  send(message: 'more' | 'stop'): void
}

/**
 * A cursor that holds its reader between chunks. It may run for `limitMs` in all, and its caller
 * may leave it waiting for as long between two chunks.
 */
export class ReaderCursor implements HeldCursor {
  readonly heldSince = performance.now()
  readonly #reader: Reader
  readonly #limitMs: number
  #spentMs = 0
  #since = this.heldSince
  #waiter: PromiseWithResolvers<Outcome> | undefined
  #stopping = false
  #failure: unknown

  constructor(reader: Reader, limitMs: number) {
    this.#reader = reader
    this.#limitMs = limitMs
  }

  next(): Promise<Outcome> {
    if (this.#failure) return Promise.reject(this.#failure)
    this.#waiter = Promise.withResolvers()
    this.#since = performance.now()
    this.#reader.send('more')
    return this.#waiter.promise
  }

  stop(): void {
    if (this.#stopping || this.#failure) return
    this.#stopping = true
    if (!this.#waiter) this.#reader.send('stop')
  }

  /** Takes the reader's reply, and says whether the reader is free again. */
  receive(outcome: Outcome): boolean {
    this.#spentMs += performance.now() - this.#since
    this.#since = performance.now()
    this.#waiter?.resolve(outcome)
    this.#waiter = undefined
    if (!outcome.more) this.#failure = cursorLost()
    else if (this.#stopping) this.#reader.send('stop')
    return !outcome.more
  }

  /** Why the reader must be killed now, if it must. */
  overdue(now: number): NearsideError | undefined {
    if (this.#stopping && this.#waiter) return cursorLost()
    const elapsed = now - this.#since + (this.#waiter ? this.#spentMs : 0)
    return elapsed > this.#limitMs ? new QueryTimeout(this.#limitMs) : undefined
  }

  fail(error: unknown = cursorLost()): void {
    this.#failure = error
    this.#waiter?.reject(error)
  }
}

export function cursorLost(): NearsideError {
  return new NearsideError('CURSOR_LOST', 503, 'The cursor was cut short. Run it again.')
}
