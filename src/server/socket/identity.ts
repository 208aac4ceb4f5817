import { type Caller, Refusal } from '../../access/caller.ts'
import type { Database } from '../../database/database.ts'
import type { Permission } from '../../stream/permission.ts'
import { admit, permissionOn } from '../authentication.ts'
import { chooseDatabase, type Named } from '../selection.ts'
import type { Parts } from '../services.ts'

/** What the upgrade request said of the caller. */
export interface Arrival {
  address: string
  named: Named
  /** Stands in when a hello has none. */
  token: string | undefined
}

/** Who is on a WebSocket, and on which database. Each hello can renew the token. */
export class SocketIdentity {
  caller: Caller | undefined
  name: string | undefined
  granted: { database: Database; permission: Permission } | undefined
  readonly #parts: Parts
  readonly #arrival: Arrival
  #ended = false

  constructor(parts: Parts, arrival: Arrival) {
    this.#parts = parts
    this.#arrival = arrival
  }

  /** `isBusy` says whether work is under way that another caller must not take over. */
  async greet(jwt: string | undefined, isBusy: () => boolean): Promise<void> {
    const parts = this.#parts
    const { address, named } = this.#arrival
    const token = jwt || this.#arrival.token
    if (!token && !parts.settings.access.isOpen)
      throw new Refusal('missingInHello', 'A token is required')
    const caller = await admit(parts, token, () => address)
    const { caller: before, granted } = this
    this.caller = caller
    this.name = chooseDatabase(named, caller, parts)
    const permission = permissionOn(caller, this.name)
    if (granted) {
      const same = caller.id === before?.id && permission.write === granted.permission.write
      if (this.name !== granted.database.name || (!same && isBusy())) {
        throw new Refusal(
          'forbidden',
          'A socket cannot change its database, or its caller in a transaction',
        )
      }
    }
    const database = granted?.database ?? (await parts.databases.acquire(this.name))
    this.granted = { database, permission }
    if (this.#ended && !granted) database.release()
  }

  /** Throws if the token has expired or been revoked since. */
  check(): void {
    if (this.caller) this.#parts.gate.check(this.caller)
  }

  end(): void {
    if (!this.#ended) this.granted?.database.release()
    this.#ended = true
  }
}
