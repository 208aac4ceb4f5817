import { isConfinedFunction } from './reach.ts'
import { noReferences, referencesOf } from './references.ts'
import { keywordOf, splitStatements } from './split.ts'
import { nameOf } from './tokenize.ts'

/**
 * Every name that some SQL could mean a table by, in folded case. It goes by tokens and not by the
 * grammar, so it has columns and strings too: one name too many costs a wait, and one too few would
 * cost a stale read.
 */
export interface Names {
  /** Those that stand after JOIN, or after a FROM that is not a DELETE's. */
  readonly read: Set<string>
  /** All others, any of which may be written. */
  readonly others: Set<string>
  /** Its first INSERT, UPDATE or DELETE keyword, which for a trigger is its event. */
  readonly event: string | undefined
  /** It has no UPDATE, DELETE or REPLACE, so it removes and changes no row by itself. */
  readonly onlyInserts: boolean
  /** The modules of virtual tables that it creates. */
  readonly modules: ReadonlySet<string>
  /** It calls a function that may reach any table, or has text that cannot be read. */
  readonly isOpaque: boolean
}

const EVENTS = ['insert', 'update', 'delete']
const REMOVING = ['update', 'delete', 'replace']
/** It takes a table's name as an argument, which may be computed. */
const NAMES_A_TABLE = 'rtreecheck'

export function namesIn(sql: string): Names {
  const [read, others] = [new Set<string>(), new Set<string>()]
  const references = noReferences()
  let event: string | undefined
  let [onlyInserts, isOpaque] = [true, sql.includes('\0')]
  for (const tokens of splitStatements(sql)) {
    referencesOf(sql, tokens, references)
    let [before, beforeThat] = ['', '']
    for (const token of tokens) {
      const keyword = keywordOf(sql, token)
      if (token.type === 'word' || token.type === 'quoted' || token.type === 'string') {
        const isRead = before === 'join' || (before === 'from' && beforeThat !== 'delete')
        ;(isRead ? read : others).add(nameOf(sql, token))
      }
      if (EVENTS.includes(keyword)) event ??= keyword
      if (REMOVING.includes(keyword)) onlyInserts = false
      if (token.type === 'illegal') isOpaque = true
      ;[before, beforeThat] = [keyword, before]
    }
  }
  const { functions, modules } = references
  isOpaque ||= functions
    .values()
    .some((name) => name === NAMES_A_TABLE || !isConfinedFunction(name))
  return { read, others, event, onlyInserts, modules, isOpaque }
}
