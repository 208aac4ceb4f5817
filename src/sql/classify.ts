import { keywordOf, splitStatements } from './split.ts'
import { nameOf, type Token } from './tokenize.ts'
import { SCHEMA_PRAGMAS, Trait, traitsOf } from './traits.ts'

export type StatementKind =
  /** Provably changes nothing. */
  | 'read'
  /** Opens a deferred transaction. */
  | 'begin'
  /** Opens a transaction that may take the write lock. */
  | 'lock'
  | 'commit'
  | 'rollback'
  | 'savepoint'
  /** RELEASE or ROLLBACK TO. */
  | 'release'
  /** Sets `foreign_keys` or `defer_foreign_keys`, which bear on writes alone. */
  | 'foreign-keys'
  /** INSERT, REPLACE, UPDATE or DELETE. */
  | 'change'
  /** May write, and may alter what later reads on its connection see. */
  | 'session'
  /** Anything else. It may write. */
  | 'write'

export interface Statement {
  readonly kind: StatementKind
  /** Whether a replica can give the origin's answer, as far as the text alone tells. */
  readonly local: boolean
  readonly traits: number
  /** Its opening keyword, if it is one of SQL's. Never the caller's own text. */
  readonly verb?: string
}

const words = (list: string): ReadonlySet<string> => new Set(list.split(/\s+/))

const DEFERRED_BEGINS: ReadonlySet<string> = new Set([
  'begin',
  'begin transaction',
  'begin deferred',
  'begin deferred transaction',
  'begin transaction readonly',
])
const VERBS =
  words(`select values insert replace update delete create drop alter reindex analyze vacuum
  pragma explain attach detach begin commit end rollback savepoint release`)
const CHECK_PRAGMAS = words('integrity_check quick_check foreign_key_check')
const STORED_PRAGMAS = words('user_version application_id schema_version')
const FOREIGN_KEY_PRAGMAS = words('foreign_keys defer_foreign_keys')
/** These only report when they have no argument. */
const REPORTING_PRAGMAS = words(`analysis_limit auto_vacuum automatic_index busy_timeout cache_size
  cache_spill cell_size_check checkpoint_fullfsync collation_list compile_options data_version
  database_list encoding freelist_count fullfsync function_list hard_heap_limit journal_mode
  journal_size_limit legacy_alter_table locking_mode max_page_count mmap_size module_list page_count
  page_size pragma_list query_only read_uncommitted recursive_triggers reverse_unordered_selects
  secure_delete soft_heap_limit synchronous temp_store threads trusted_schema wal_autocheckpoint`)

const remote = (kind: StatementKind): Statement => ({ kind, local: false, traits: 0 })

/** Classifies every statement in the text. Whatever is not understood counts as a write. */
export function classify(sql: string): Statement[] {
  const statements = Array.from(splitStatements(sql), (tokens): Statement => {
    const verb = verbOf(sql, tokens)
    return { ...classifyTokens(sql, tokens), verb: VERBS.has(verb) ? verb : undefined }
  })
  // SQLite stops at a NUL, and sqld's parser does not.
  return sql.includes('\0') ? [...statements, remote('write')] : statements
}

export function mayWrite({ kind }: Statement): boolean {
  return kind === 'change' || kind === 'session' || kind === 'write'
}

export function opensTransaction({ kind }: Statement): boolean {
  return kind === 'begin' || kind === 'lock' || kind === 'savepoint'
}

export function controlsTransaction(statement: Statement): boolean {
  const { kind } = statement
  return opensTransaction(statement) || ['commit', 'rollback', 'release'].includes(kind)
}

/** Classifies one statement. `views` is as for `traitsOf`. */
export function classifyTokens(
  sql: string,
  tokens: Token[],
  views?: ReadonlyMap<string, number>,
): Statement {
  if (tokens.some((token) => token.type === 'illegal')) return remote('write')
  switch (verbOf(sql, tokens)) {
    case 'select':
    case 'values':
      return classifyQuery(traitsOf(sql, tokens, views))
    case 'insert':
    case 'replace':
    case 'update':
    case 'delete':
      return { kind: 'change', local: false, traits: traitsOf(sql, tokens, views) }
    case 'explain':
      return classifyExplain(sql, tokens)
    case 'pragma':
      return classifyPragma(sql, tokens)
    case 'begin':
      return DEFERRED_BEGINS.has(phraseOf(sql, tokens))
        ? { kind: 'begin', local: true, traits: 0 }
        : remote('lock')
    case 'commit':
    case 'end':
      return classifyEnd('commit', sql, tokens)
    case 'rollback':
      return tokens.some((token) => keywordOf(sql, token) === 'to')
        ? remote('release')
        : classifyEnd('rollback', sql, tokens)
    case 'savepoint':
      return remote('savepoint')
    case 'release':
      return remote('release')
    case 'attach':
    case 'detach':
      return remote('session')
    case 'create':
      return remote(createsTemporary(sql, tokens) ? 'session' : 'write')
    default:
      return remote('write')
  }
}

/** The first word, or after WITH the word that follows the last table's closing parenthesis. */
function verbOf(sql: string, tokens: Token[]): string {
  const first = keywordOf(sql, tokens[0])
  if (first !== 'with') return first
  let depth = 0
  for (const [index, token] of tokens.entries()) {
    if (sql[token.start] === '(') depth++
    if (sql[token.start] !== ')' || --depth > 0) continue
    const next = keywordOf(sql, tokens[index + 1])
    if (next === 'as' || next === ',') continue
    return /^(select|values|insert|replace|update|delete)$/.test(next) ? next : ''
  }
  return ''
}

function phraseOf(sql: string, tokens: Token[]): string {
  return tokens.map((token) => keywordOf(sql, token)).join(' ')
}

function classifyQuery(traits: number): Statement {
  if (traits & Trait.writes) return { kind: 'write', local: false, traits }
  return { kind: 'read', local: !(traits & (Trait.counters | Trait.originOnly)), traits }
}

/** A plan belongs to one build of the engine. Many PRAGMAs act while they are being prepared. */
function classifyExplain(sql: string, tokens: Token[]): Statement {
  const explained = tokens.slice(keywordOf(sql, tokens[1]) === 'query' ? 3 : 1)
  if (keywordOf(sql, explained[0]) !== 'pragma') return remote('read')
  return remote(classifyPragma(sql, explained).kind)
}

function classifyPragma(sql: string, tokens: Token[]): Statement {
  const nameAt = keywordOf(sql, tokens[2]) === '.' ? 3 : 1
  const token = tokens[nameAt]
  const name = token ? nameOf(sql, token) : ''
  if (SCHEMA_PRAGMAS.has(name)) {
    // sqld knows a PRAGMA by its bare name only.
    return { kind: 'read', local: token?.type === 'word', traits: 0 }
  }
  if (CHECK_PRAGMAS.has(name)) return remote('read')
  if (tokens.length === nameAt + 1) {
    const reports = [REPORTING_PRAGMAS, STORED_PRAGMAS, FOREIGN_KEY_PRAGMAS]
    return remote(reports.some((names) => names.has(name)) ? 'read' : 'write')
  }
  if (FOREIGN_KEY_PRAGMAS.has(name)) return remote('foreign-keys')
  return remote(STORED_PRAGMAS.has(name) ? 'write' : 'session')
}

function classifyEnd(kind: StatementKind, sql: string, tokens: Token[]): Statement {
  const plain = tokens.length === 1 || phraseOf(sql, tokens.slice(1)) === 'transaction'
  return { kind, local: plain, traits: 0 }
}

/** `CREATE TEMP …`, or a name in the `temp` schema, which the opening words hold. */
function createsTemporary(sql: string, tokens: Token[]): boolean {
  if (['temp', 'temporary'].includes(keywordOf(sql, tokens[1]))) return true
  return tokens
    .slice(0, 8)
    .some((token, at) => nameOf(sql, token) === 'temp' && keywordOf(sql, tokens[at + 1]) === '.')
}
