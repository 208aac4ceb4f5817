import { timingSafeEqual } from 'node:crypto'
import { NearsideError } from '../errors.ts'

export interface Caller {
  /** Who it is. A baton works only for the caller that it was given to. */
  readonly id: string
}

/** Turns a credential into a caller. */
export class Gate {
  readonly #token: Uint8Array | undefined

  constructor(proxyToken: string | undefined) {
    this.#token = proxyToken === undefined ? undefined : digest(proxyToken)
  }

  admit(token: string | undefined): Caller {
    if (!this.#token) return { id: 'anonymous' }
    if (!token) throw new NearsideError('AUTH_HEADER_NOT_FOUND', 401, 'A token is required')
    if (timingSafeEqual(digest(token), this.#token)) return { id: 'proxy-token' }
    throw new NearsideError('AUTH_JWT_INVALID', 401, 'The token is invalid')
  }
}

/** Hashes have one length, so comparing them says nothing of the token's. */
function digest(token: string): Uint8Array {
  return Bun.SHA256.hash(token) as Uint8Array
}
