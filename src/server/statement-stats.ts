import { LRUCache } from 'lru-cache'
import { AdmissionFilter } from '../admission-filter.ts'
import { textsOf } from '../hrana/texts.ts'
import { shapeOf } from '../sql/shape.ts'
import type { RequestContext } from '../stream/context.ts'
import type { Planned } from '../stream/plan.ts'

const SHAPES_KEPT = 500
const LONGEST = 1000
const SHOWN = 15
const OPENING = /^(begin|pragma foreign_keys)/i

export interface StatementStat {
  shape: string
  count: number
  totalMs: number
  mostMs: number
  /** How often it went to the origin, by reason. */
  reasons: Record<string, number>
}

function mainText(planned: Planned[]): string | undefined {
  for (const { request } of planned)
    for (const text of textsOf(request)) if (!OPENING.test(text)) return text
  return undefined
}

/** Requests by the shape of their first statement that is not a BEGIN. */
export class StatementStats {
  readonly #shapes = new LRUCache<string, string>({ max: SHAPES_KEPT })
  readonly #admission = new AdmissionFilter(2)
  readonly #stats = new LRUCache<string, StatementStat>({ max: SHAPES_KEPT })

  note({ planned, reason }: RequestContext, ms: number): void {
    const sql = planned && mainText(planned)
    if (sql === undefined) return
    let shape = this.#shapes.get(sql)
    if (shape === undefined) {
      shape = shapeOf(sql.slice(0, LONGEST))
      if (sql.length <= LONGEST && this.#admission.admits(sql)) this.#shapes.set(sql, shape)
    }
    let stat = this.#stats.get(shape)
    if (!stat) {
      stat = { shape, count: 0, totalMs: 0, mostMs: 0, reasons: {} }
      this.#stats.set(shape, stat)
    }
    stat.count++
    stat.totalMs += ms
    stat.mostMs = Math.max(stat.mostMs, ms)
    if (reason) stat.reasons[reason] = (stat.reasons[reason] ?? 0) + 1
  }

  get report(): { frequent: StatementStat[]; slowest: StatementStat[] } {
    const top = (by: (stat: StatementStat) => number): StatementStat[] =>
      [...this.#stats.values()].sort((a, b) => by(b) - by(a)).slice(0, SHOWN)
    return {
      frequent: top(({ count }) => count),
      slowest: top(({ totalMs, count }) => totalMs / count),
    }
  }
}
