import { type Caller, Refusal } from '../access/caller.ts'
import { NearsideError, statusOf, toHranaError } from '../errors.ts'
import type { AuditEntry } from '../observe/audit.ts'
import type { Visit } from '../stream/context.ts'
import type { Parts } from './services.ts'

/** As much as is known of one request when it ends. */
export interface Handled {
  path: string
  began: number
  address(): string
  caller?: Caller
  database?: string
  visit?: Visit
  error?: unknown
}

export function whoIs({
  caller,
  database,
  address,
}: Pick<Handled, 'caller' | 'database' | 'address'>): Pick<
  AuditEntry,
  'caller' | 'chain' | 'database' | 'address'
> {
  return {
    caller: caller?.subject ?? null,
    chain: caller?.chain ?? [],
    database: database ?? null,
    address: address(),
  }
}

/** Enters a request in the metrics, the request log and, if it wrote or was refused, in the audit log. */
export function record(
  { settings, log, audit, metrics, traffic, statements }: Parts,
  handled: Handled,
  answered = 200,
): void {
  const { path, visit, error, database } = handled
  const status = error === undefined ? answered : statusOf(error)
  if (error !== undefined && !(error instanceof NearsideError))
    log.error({ err: error }, 'A request failed unexpectedly')
  if (error instanceof Refusal) {
    // One that was not even looked at says nothing, and there may be very many.
    if (error.reason !== 'throttled')
      audit.record({ event: 'refusal', ...whoIs(handled), code: error.code, path })
  } else if (visit?.writes) {
    const outcome = error === undefined ? 'answered' : toHranaError(error).code
    audit.record({ event: 'write', ...whoIs(handled), statements: visit.writes, outcome })
  }
  const ms = Math.round((performance.now() - handled.began) * 100) / 100
  metrics.noteRequest(visit?.route ?? 'none', status, ms)
  if (visit) traffic.note(visit.route === 'local', ms)
  if (visit) statements.note(visit, ms)
  if (!settings.quiet)
    log.info({ path, database, status, route: visit?.route, reason: visit?.reason, ms }, 'request')
}
