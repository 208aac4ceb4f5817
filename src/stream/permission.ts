import { Refusal } from '../access/caller.ts'
import type { SqlRequest } from '../hrana/types.ts'
import { mayWrite } from '../sql/classify.ts'
import { keywordOf } from '../sql/split.ts'
import { tokenize } from '../sql/tokenize.ts'
import type { Planned } from './plan.ts'

/** What a caller may do beyond reading. The origin cannot tell: it sees the node's own token. */
export interface Permission {
  readonly write: boolean
  readonly attach: boolean
}

export function forbidWrite(): Refusal {
  return new Refusal(
    'forbidden',
    'This token may only read. It cannot write or take the write lock.',
  )
}

export function forbidAttach(): Refusal {
  return new Refusal('forbidden', 'This token may not attach another database')
}

export function mayAttach(sql: string): boolean {
  if (!/attach/i.test(sql)) return false
  return tokenize(sql).some(
    (token) => token.type === 'illegal' || keywordOf(sql, token) === 'attach',
  )
}

/** Refuses the requests as a whole, whatever their conditions, if any part is not allowed. */
export function checkPermission(planned: Planned[], { write, attach }: Permission): void {
  if (write && attach) return
  for (const { request, statements, local } of planned) {
    if (local) continue
    if (!write && statements.some((each) => mayWrite(each) || each.kind === 'lock'))
      throw forbidWrite()
    if (statements.length > 0 && textsOf(request).some(mayAttach)) throw forbidAttach()
  }
}

export function textsOf(request: SqlRequest): string[] {
  if (request.type === 'batch') return request.batch.steps.map(({ stmt }) => stmt.sql)
  if (request.type === 'get_autocommit') return []
  return [request.type === 'execute' ? request.stmt.sql : request.sql]
}
