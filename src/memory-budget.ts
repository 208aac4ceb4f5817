import { NearsideError } from './errors.ts'
import { garbage } from './garbage.ts'

const MIB = 1024 * 1024
/** How long work waits for memory before it is refused. */
const WAIT_MS = 2000
/** A caller that holds no more than this is light, and may use the part that is kept for such. */
const LIGHT_BYTES = 1 * MIB
const SMALL_REQUEST_BYTES = 128 * 1024
const KEPT_FOR_LIGHT_BYTES = 8 * MIB
/**
 * The share that heavy requests may hold together, and that one caller's may. The rest is for their
 * garbage, which lingers. A request that dwarfs all others may take it too.
 */
const SHARES = { all: 0.6, oneCaller: 0.45 }
/** What a request gives back counts as garbage from this size. Less is collected in passing. */
const GARBAGE_FROM_BYTES = 2 * MIB

export class NodeBusy extends NearsideError {
  constructor() {
    super('NODE_BUSY', 429, 'The node has no memory for this request just now. Try again.')
  }
}

/** The most that one request can reserve of a budget of this size. */
export function largestReservation(workBytes: number): number {
  return workBytes - KEPT_FOR_LIGHT_BYTES
}

/** The memory that one request holds. It starts empty, and must be released. */
export class Reservation {
  /** The database and the caller, between which everything is shared out. */
  readonly owner: string
  bytes = 0
  readonly #budget: MemoryBudget

  constructor(budget: MemoryBudget, owner: string) {
    this.#budget = budget
    this.owner = owner
  }

  /** Adds to it if there is room now. */
  tryGrow(bytes: number): boolean {
    return this.#budget.admit(this, bytes)
  }

  /** Adds to it, after a short wait if need be. Rejects with `NodeBusy`. */
  grow(bytes: number): Promise<void> | undefined {
    return this.#budget.admit(this, bytes, true) ? undefined : this.#budget.wait(this, bytes)
  }

  /** Sets its size whether or not there is room, for memory that is in use already. */
  resize(bytes: number): void {
    this.#budget.change(this, bytes - this.bytes)
  }

  /** The error for a request that cannot wait for room, which is counted. */
  refusal(): NodeBusy {
    this.#budget.refusals++
    return new NodeBusy()
  }

  release(): void {
    this.resize(0)
  }
}

interface Waiter {
  reservation: Reservation
  bytes: number
  admit(): void
}

/** The memory that requests in flight share. Work that does not fit waits briefly, and is then refused. */
export class MemoryBudget {
  usedBytes = 0
  /** How many requests have been refused. */
  refusals = 0
  readonly #bytes: number
  readonly #held = new Map<string, number>()
  readonly #waiting = new Set<Waiter>()
  #isWaking = false

  constructor(bytes: number) {
    this.#bytes = bytes
  }

  reservationFor(owner: string): Reservation {
    return new Reservation(this, owner)
  }

  admit(reservation: Reservation, bytes: number, canWait = false): boolean {
    const held = this.#held.get(reservation.owner) ?? 0
    const isLight = held + bytes <= LIGHT_BYTES
    const isSmall = reservation.bytes + bytes <= SMALL_REQUEST_BYTES
    // A caller's ordinary requests must not wait behind its own large one.
    const kept = isLight ? 0 : KEPT_FOR_LIGHT_BYTES / (isSmall ? 2 : 1)
    const room = this.#bytes - kept - this.usedBytes
    const isHeavy = !isLight && !isSmall
    const isAlone = this.usedBytes - reservation.bytes <= Math.max(bytes / 2, KEPT_FOR_LIGHT_BYTES)
    const isOverShare =
      this.usedBytes + bytes > this.#bytes * SHARES.all ||
      (held > reservation.bytes + LIGHT_BYTES && held + bytes > this.#bytes * SHARES.oneCaller)
    if (bytes > room || (isHeavy && !isAlone && isOverShare)) return false
    if (isHeavy && bytes > room - garbage.releasedBytes) {
      if (canWait) {
        garbage.collectInTurn().then(() => this.#wake())
        return false
      }
      garbage.collect()
    }
    this.change(reservation, bytes)
    return true
  }

  wait(reservation: Reservation, bytes: number): Promise<void> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#waiting.delete(waiter)
        reject(reservation.refusal())
      }, WAIT_MS)
      const admit = (): void => {
        clearTimeout(timer)
        resolve()
      }
      const waiter = { reservation, bytes, admit }
      this.#waiting.add(waiter)
    })
  }

  change(reservation: Reservation, bytes: number): void {
    if (bytes === 0) return
    const held = (this.#held.get(reservation.owner) ?? 0) + bytes
    if (held > 0) this.#held.set(reservation.owner, held)
    else this.#held.delete(reservation.owner)
    reservation.bytes += bytes
    this.usedBytes += bytes
    if (-bytes >= GARBAGE_FROM_BYTES) garbage.releasedBytes -= bytes
    if (bytes > 0 || this.#waiting.size === 0 || this.#isWaking) return
    // By the next turn the request has let go of what it held, so that it can be collected.
    this.#isWaking = true
    setImmediate(() => this.#wake())
  }

  /** Callers that hold least go first. */
  #wake(): void {
    this.#isWaking = false
    const heldBy = ({ reservation }: Waiter): number => this.#held.get(reservation.owner) ?? 0
    for (const waiter of [...this.#waiting].sort((a, b) => heldBy(a) - heldBy(b))) {
      if (!this.admit(waiter.reservation, waiter.bytes, true)) continue
      this.#waiting.delete(waiter)
      waiter.admit()
    }
  }
}
