import { errorJson } from '../hrana/encode.ts'
import type { InlineStep } from '../hrana/types.ts'
import type { Outcome } from '../ipc/messages.ts'
import { AS_ENTRIES } from './packed/unpack.ts'
import type { Query } from './query.ts'
import type { Session } from './session.ts'

/**
 * The size of one chunk of entries. A cursor that fits in one is answered in one piece, and never
 * holds a reader.
 */
const CHUNK_CHARS = 256 * 1024
const STEP_END = '{"type":"step_end","affected_row_count":0,"last_insert_rowid":null}\n'

export type Cursor = Generator<Outcome, Outcome>

/** Runs a batch, and yields its entries a chunk at a time. Packed rows come whole, up to a size. */
export function* runCursor(session: Session, steps: InlineStep[], mostPackedBytes: number): Cursor {
  // Once entries have been sent, the origin can no longer take over.
  for (const { stmt } of steps.slice(1)) session.requireLocal(stmt)
  const succeeded: boolean[] = []
  let entries = ''
  let packedBytes = 0
  for (const [index, step] of steps.entries()) {
    if (!session.runs(step, succeeded)) continue
    let query: Query | undefined
    try {
      query = session.prepare(step.stmt)
      const packed = session.runPacked(query, step.stmt, AS_ENTRIES, mostPackedBytes - packedBytes)
      if (!packed) session.start(query, step.stmt)
      entries += `{"type":"step_begin","step":${index},"cols":${query.colsJson}}\n${packed?.text ?? ''}`
      packedBytes += packed?.bytes ?? 0
      const keep = session.wantsRows(step.stmt)
      while (!packed && !query.done) {
        for (const row of query.next()) if (keep) entries += `{"type":"row","row":${row}}\n`
        if (entries.length < CHUNK_CHARS) continue
        yield session.conclude({ entries, more: true })
        entries = ''
        session.mayPack = false
      }
      entries += STEP_END
      succeeded[index] = true
    } catch (error) {
      entries += `{"type":"step_error","step":${index},"error":${errorJson(session.fail(error))}}\n`
    } finally {
      query?.finish()
    }
  }
  // What has been sent cannot be taken back, so the front needs the rest even with a fallback.
  return { ...session.conclude({ entries }), entries }
}
