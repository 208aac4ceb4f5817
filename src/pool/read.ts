import { NearsideError } from '../errors.ts'
import type { Outcome, ReplicaFile, Task } from '../ipc/messages.ts'
import type { TaskText } from '../ipc/wire.ts'

/** The rest of a cursor, in the reader that it holds. Take it to its end, or stop it. */
export interface HeldCursor {
  next(): Promise<Outcome>
  stop(): void
}

export interface Answer extends Outcome {
  rest?: HeldCursor
}

/** Who asks for a read. */
export interface Asker {
  readonly owner: string
  abandoned(): boolean
}

/** The asker of the node's own reads. */
export const NODE: Asker = { owner: '', abandoned: () => false }

/** A task on its way through the pool. */
export interface Read {
  readonly file: ReplicaFile
  readonly task: Task
  /** Whose turn it takes. */
  readonly owner: string
  /** The task as it is sent. */
  readonly text: TaskText
  /** See `Job.contentVersion`. */
  readonly contentVersion: number
  /** Its first SQL text, by which the pool recognises one that was slow or crashed a reader. */
  readonly sql: string
  readonly deadline: number
  /** Whether the caller has gone. Asked only of slow reads. */
  readonly abandoned: () => boolean
  /** How often it was running in a reader that died, or that was killed for a checkpoint. */
  interruptions: number
  resolve(answer: Answer): void
  reject(error: unknown): void
}

export class QueryTimeout extends NearsideError {
  constructor(limitMs: number) {
    super('QUERY_TIMEOUT', 408, `The query did not finish within ${limitMs / 1000} s`)
  }
}

export function firstSql(task: Task): string {
  if (task.kind === 'cursor') return queryAmong(task.steps)
  if (task.kind !== 'requests') return task.kind
  for (const request of task.requests) {
    if (request.type === 'execute') return request.stmt.sql
    if (request.type === 'batch') return queryAmong(request.batch.steps)
    if (request.type === 'sequence') return request.sql
  }
  return ''
}

/**
 * The SQL by which a batch is recognised. Most open with the same BEGIN, which would make them all
 * look alike.
 */
function queryAmong(steps: { stmt: { sql: string } }[]): string {
  return steps.find(({ stmt }) => !/^begin/i.test(stmt.sql))?.stmt.sql ?? ''
}

/**
 * Whether a task is a checkpoint or an integrity check. A sync waits for these, so they have no
 * time-out and keep their priority however long they take.
 */
export function isMaintenance({ kind }: Task): boolean {
  return kind !== 'requests' && kind !== 'cursor' && kind !== 'analyse'
}
