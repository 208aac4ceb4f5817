import type { Route } from '../stream/context.ts'
import { BOOKMARK_HEADER } from './bookmark-cookie.ts'
import { ANY_ORIGIN } from './cors.ts'

/** What a reply says of how its request was served. */
export interface Served {
  route: Route
  bookmark: string
  /** The replica's, in seconds. */
  age: number | undefined
}

export function servedHeaders({ route, bookmark, age }: Served): Record<string, string> {
  const headers = { 'x-nearside-route': route, [BOOKMARK_HEADER]: bookmark }
  return age === undefined ? headers : { ...headers, 'x-nearside-age': age.toFixed(3) }
}

/**
 * All headers of a local read's reply to a caller that is not a browser. Bun copies a `Headers` in a
 * third of the time that it takes to build one, so one is kept and changed for each reply.
 */
export class LocalHeaders {
  readonly #headers: Headers
  #type = ''
  #bookmark = ''
  #age = -1

  constructor(region: string) {
    this.#headers = new Headers({
      ...ANY_ORIGIN,
      'x-nearside-region': region,
      'x-nearside-route': 'local',
    })
  }

  /** Give them to a `Response` before anything is awaited. */
  of(type: string, bookmark: string, age: number): Headers {
    const headers = this.#headers
    if (bookmark !== this.#bookmark) headers.set(BOOKMARK_HEADER, bookmark)
    if (age !== this.#age) headers.set('x-nearside-age', age.toFixed(3))
    if (type !== this.#type) headers.set('content-type', type)
    this.#bookmark = bookmark
    this.#age = age
    this.#type = type
    return headers
  }
}
