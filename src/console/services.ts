import type { Fleet } from '../notices/fleet.ts'
import type { Readings } from '../observe/metrics.ts'
import type { Logins } from '../operator/logins.ts'
import type { SignedRequests } from '../operator/signed-requests.ts'
import type { Parts } from '../server/services.ts'

/** What the operator's routes work with. */
export interface Operations extends Parts {
  nodeId: string
  fleet: Fleet
  logins: Logins
  signedRequests: SignedRequests
  readings(): Readings
}
