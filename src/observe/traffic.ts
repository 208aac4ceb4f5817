const SECONDS_KEPT = 120

export interface Second {
  /** Unix seconds. */
  at: number
  requests: number
  local: number
  totalMs: number
  mostMs: number
}

/** Requests by the second, for the console's charts. */
export class Traffic {
  readonly #seconds: Second[] = []

  note(isLocal: boolean, ms: number): void {
    const at = Math.floor(Date.now() / 1000)
    let second = this.#seconds[at % SECONDS_KEPT]
    if (second?.at !== at) {
      second = quiet(at)
      this.#seconds[at % SECONDS_KEPT] = second
    }
    second.requests++
    second.local += Number(isLocal)
    second.totalMs += ms
    second.mostMs = Math.max(second.mostMs, ms)
  }

  /** The seconds that have ended, oldest first. */
  get recent(): Second[] {
    const first = Math.floor(Date.now() / 1000) - SECONDS_KEPT + 1
    return Array.from({ length: SECONDS_KEPT - 1 }, (_, index) => {
      const second = this.#seconds[(first + index) % SECONDS_KEPT]
      return second?.at === first + index ? second : quiet(first + index)
    })
  }
}

function quiet(at: number): Second {
  return { at, requests: 0, local: 0, totalMs: 0, mostMs: 0 }
}
