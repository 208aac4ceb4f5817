import { edenGC } from 'bun:jsc'
import { garbage } from '../garbage.ts'

/** Most spent statements were used once, and a collection of young objects finds those. */
const PER_YOUNG_COLLECTION = 128
const PER_FULL_COLLECTION = 1024

let prepared = 0
let preparedAtYoung = 0

/** Counts prepared statements. Only the garbage collector frees them, and they look small to it. */
export const statementGarbage = {
  /** A large statement counts as several. */
  note(count = 1): void {
    prepared += count
  },
  collectIfDue(): void {
    if (prepared >= PER_FULL_COLLECTION) {
      prepared = preparedAtYoung = 0
      garbage.collect()
    } else if (prepared - preparedAtYoung >= PER_YOUNG_COLLECTION) {
      preparedAtYoung = prepared
      edenGC()
    }
  },
}
