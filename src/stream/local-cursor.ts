import { toHranaError } from '../errors.ts'
import { errorEntry } from '../hrana/encode.ts'
import { wrapped } from '../hrana/pieces.ts'
import { cursorLost } from '../pool/held-cursor.ts'
import type { Answer, HeldCursor } from '../pool/read.ts'
import type { Entries, MoreEntries } from './entries.ts'

export function entriesOf({ entries = '', rest }: Answer): Entries {
  return { first: entries, rest: rest && localEntries(rest) }
}

/** The rest of a cursor that a reader holds. Rows have been sent, so the origin cannot take over. */
function localEntries(cursor: HeldCursor): MoreEntries {
  let ended = false
  return {
    async next() {
      if (ended) return undefined
      try {
        const { entries = '', more, fallback } = await cursor.next()
        ended = !more
        const cutShort = ended && fallback !== undefined && fallback !== 'failed'
        return cutShort ? wrapped('', entries, errorEntry(cursorLost())) : entries
      } catch (error) {
        ended = true
        return errorEntry(toHranaError(error))
      }
    },
    async stop() {
      ended = true
      cursor.stop()
    },
  }
}
