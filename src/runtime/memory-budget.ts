import { NearsideError } from './errors.ts'
import { garbage } from './garbage.ts'
import { WaitQueue } from './wait.ts'

const MIB = 1024 * 1024
/** How long work waits for memory before it is refused. */
const WAIT_MS = 2000
/** A request that holds more than this is large. */
const ORDINARY_BYTES = 2 * MIB
/** An owner that holds no more than this is light. */
const LIGHT_BYTES = 1 * MIB
/** The part of the budget that large requests never get. Half of this part is for light owners alone. */
const SET_ASIDE_BYTES = 8 * MIB
const SHARES = {
  /** Large requests together, unless one runs alone. The rest is for their garbage, which lingers. */
  large: 0.6,
  largeOfOneOwner: 0.45,
  /** Large requests that have some memory and wait for more. A larger share could let none finish. */
  waiting: 0.35,
  lasting: 0.5,
}
/** An owner's lasting memory may be this many times the free part of the lasting share. */
const LASTING_PER_FREE = 2
/** A release of this size or more counts as garbage. Less is left to the collector's ordinary runs. */
const GARBAGE_FROM_BYTES = 2 * MIB

export class NodeBusy extends NearsideError {
  constructor() {
    super('NODE_BUSY', 429, 'The node has no memory for this request just now. Try again.')
  }
}

/** The most that one request can reserve of a budget of this size. */
export function largestReservation(workBytes: number): number {
  return workBytes - SET_ASIDE_BYTES
}

/** The memory that one request, socket or sync holds. It starts empty, and must be released. */
export class Reservation implements Disposable {
  /** The database and the caller. The budget is shared fairly between owners. */
  readonly owner: string
  bytes = 0
  /** Whether the memory stays reserved for as long as a client likes, and not only while the node works. */
  isLasting = false
  isReleased = false
  /** How many calls of `grow` are waiting for room. */
  waits = 0
  readonly #budget: MemoryBudget

  constructor(budget: MemoryBudget, owner: string) {
    this.#budget = budget
    this.owner = owner
  }

  /** Grows the reservation if there is room now. */
  tryGrow(bytes: number): boolean {
    return this.#budget.admit(this, bytes)
  }

  /** Grows the reservation, after a wait if need be. Rejects with `NodeBusy`. */
  grow(bytes: number, waitMs: number = WAIT_MS): Promise<void> | undefined {
    if (this.#budget.admit(this, bytes, true)) return undefined
    return this.#budget.wait(this, bytes, waitMs)
  }

  /** Sets the size whether or not there is room, for memory that is already in use. */
  resize(bytes: number): void {
    this.#budget.change(this, bytes - this.bytes)
  }

  /** Marks the reservation as lasting. Those have a share of their own, so idle clients cannot take all. */
  makeLasting(): this {
    const { bytes } = this
    this.resize(0)
    this.isLasting = true
    this.resize(bytes)
    return this
  }

  /** Counts a refusal and returns its error, for a request that cannot wait for room. */
  refusal(): NodeBusy {
    this.#budget.refusals++
    return new NodeBusy()
  }

  /** Ends the reservation for good, so that work which outlives its request cannot leak memory. */
  release(): void {
    this.resize(0)
    this.isReleased = true
  }

  [Symbol.dispose](): void {
    this.release()
  }
}

interface Usage {
  bytes: number
  lastingBytes: number
}

const NOTHING: Readonly<Usage> = { bytes: 0, lastingBytes: 0 }

/** The memory that requests share. Work that does not fit waits briefly, and is then refused. */
export class MemoryBudget {
  usedBytes = 0
  /** How many requests have been refused. */
  refusals = 0
  #bytes: number
  readonly #byOwner = new Map<string, Usage>()
  /** The parts of `usedBytes` that light owners, lasting reservations and waiting ones hold. */
  #lightBytes = 0
  #lastingBytes = 0
  #waitingBytes = 0
  readonly #waiting = new WaitQueue<{ reservation: Reservation; bytes: number }>()
  #isWaking = false

  constructor(bytes: number) {
    this.#bytes = bytes
  }

  /** Changes the budget's size. What is reserved stays so, even if it no longer fits. */
  resize(bytes: number): void {
    this.#bytes = bytes
    this.#wakeSoon()
  }

  reservationFor(owner: string): Reservation {
    return new Reservation(this, owner)
  }

  admit(reservation: Reservation, bytes: number, canWait = false): boolean {
    if (bytes > 0 && !reservation.isReleased && !this.#allows(reservation, bytes)) return false
    const room = largestReservation(this.#bytes) - this.usedBytes
    if (bytes > 0 && isLarge(reservation, bytes) && bytes > room - garbage.releasedBytes) {
      if (canWait) {
        garbage.collectInTurn().then(() => this.#wake())
        return false
      }
      garbage.collect()
    }
    this.change(reservation, bytes)
    return true
  }

  async wait(reservation: Reservation, bytes: number, limitMs: number): Promise<void> {
    const reservedBytes = reservation.isLasting ? 0 : reservation.bytes
    const isCrowded = this.#waitingBytes + reservedBytes > this.#bytes * SHARES.waiting
    if (isCrowded && reservedBytes > ORDINARY_BYTES && this.#waitingBytes > 0)
      throw reservation.refusal()
    const count = (by: number): void => {
      reservation.waits += by
      this.#waitingBytes += by * reservedBytes
    }
    count(1)
    const admitted = this.#waiting.wait({ reservation, bytes }, limitMs, () => count(-1))
    // Another waiter may now count as running alone.
    if (reservedBytes > ORDINARY_BYTES) this.#wakeSoon()
    if (!(await admitted)) throw reservation.refusal()
  }

  change(reservation: Reservation, estimate: number): void {
    // Sums of fractions would never come back to exactly nothing.
    const bytes = Math.ceil(estimate)
    if (bytes === 0 || reservation.isReleased) return
    const usage = this.#byOwner.get(reservation.owner) ?? { ...NOTHING }
    if (usage.bytes <= LIGHT_BYTES) this.#lightBytes -= usage.bytes
    usage.bytes += bytes
    if (usage.bytes <= LIGHT_BYTES) this.#lightBytes += usage.bytes
    if (reservation.isLasting) {
      usage.lastingBytes += bytes
      this.#lastingBytes += bytes
    }
    if (usage.bytes > 0) this.#byOwner.set(reservation.owner, usage)
    else this.#byOwner.delete(reservation.owner)
    reservation.bytes += bytes
    this.usedBytes += bytes
    if (-bytes >= GARBAGE_FROM_BYTES) garbage.releasedBytes -= bytes
    if (bytes < 0) this.#wakeSoon()
  }

  #allows(reservation: Reservation, bytes: number): boolean {
    const usage = this.#byOwner.get(reservation.owner) ?? NOTHING
    const free = this.#bytes - this.usedBytes
    if (reservation.isLasting) {
      const freeToLast = this.#bytes * SHARES.lasting - this.#lastingBytes - bytes
      if (usage.lastingBytes + bytes > freeToLast * LASTING_PER_FREE) return false
    }
    // Memory that could not be refused may overdraw the budget, but not at a light owner's cost.
    if (usage.bytes + bytes <= LIGHT_BYTES)
      return bytes <= Math.max(free, SET_ASIDE_BYTES - this.#lightBytes)
    if (!isLarge(reservation, bytes)) return bytes <= free - SET_ASIDE_BYTES / 2
    if (bytes > free - SET_ASIDE_BYTES) return false
    const isOverShare =
      this.usedBytes + bytes > this.#bytes * SHARES.large ||
      (usage.bytes > reservation.bytes + LIGHT_BYTES &&
        usage.bytes + bytes > this.#bytes * SHARES.largeOfOneOwner)
    return !isOverShare || this.#runsAlone(reservation, bytes)
  }

  /** Whether a request dwarfs all other running requests, which are the ones that make garbage. */
  #runsAlone(reservation: Reservation, bytes: number): boolean {
    const own = reservation.waits > 0 ? 0 : reservation.bytes
    const others = this.usedBytes - this.#lastingBytes - this.#waitingBytes - own
    return others <= Math.max((reservation.bytes + bytes) / 2, SET_ASIDE_BYTES)
  }

  /** Wakes waiters in the next turn, when the releasing request's data can be collected. */
  #wakeSoon(): void {
    if (this.#waiting.size === 0 || this.#isWaking) return
    this.#isWaking = true
    setImmediate(() => this.#wake())
  }

  /**
   * Owners with least memory go first. Of one owner's requests, the one that has reserved most goes
   * first.
   */
  #wake(): void {
    this.#isWaking = false
    const usageOf = ({ owner }: Reservation): number => this.#byOwner.get(owner)?.bytes ?? 0
    const waiting = [...this.#waiting].sort(
      ({ request: { reservation: a } }, { request: { reservation: b } }) =>
        usageOf(a) - usageOf(b) || b.bytes - a.bytes,
    )
    for (const { request, settle } of waiting)
      if (this.admit(request.reservation, request.bytes, true)) settle(true)
  }
}

function isLarge({ bytes, isLasting }: Reservation, more: number): boolean {
  return !isLasting && bytes + more > ORDINARY_BYTES
}
