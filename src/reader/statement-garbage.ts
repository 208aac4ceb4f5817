import { edenGC } from 'bun:jsc'
import { garbage } from '../garbage.ts'

/** Most spent statements were used once, and a collection of young objects finds those. */
const PER_YOUNG_COLLECTION = 128
const PER_FULL_COLLECTION = 1024

/** The total at the last collection of each kind. */
const collectedAt = { young: 0, full: 0 }

/** Counts prepared statements. Only the garbage collector frees them, and they look small to it. */
export const statementGarbage = {
  /** All that have ever been counted. */
  total: 0,
  /** A large statement counts as several. */
  note(count = 1): void {
    statementGarbage.total += count
  },
  collectIfDue(): void {
    const { total } = statementGarbage
    if (total - collectedAt.full >= PER_FULL_COLLECTION) {
      collectedAt.full = collectedAt.young = total
      garbage.collect()
    } else if (total - collectedAt.young >= PER_YOUNG_COLLECTION) {
      collectedAt.young = total
      edenGC()
    }
  },
}
