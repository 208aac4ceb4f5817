import type { Fleet } from '../notices/fleet.ts'
import type { Readings } from '../observe/metrics.ts'
import type { Logins } from '../operator/logins.ts'
import type { SignedRequests } from '../operator/signed-requests.ts'
import type { Services } from '../server/services.ts'
import type { Mismatches } from '../verify/mismatches.ts'

/** What the operator's routes work with. */
export interface OperatorServices extends Services {
  nodeId: string
  fleet: Fleet
  mismatches: Mismatches
  logins: Logins
  signedRequests: SignedRequests
  readings(): Readings
}
