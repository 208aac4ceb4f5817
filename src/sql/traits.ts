import { keywordOf } from './split.ts'
import { nameOf, type Token } from './tokenize.ts'

/** What a query's words say about where it may run and whether its result may be kept. Bit flags. */
export const Trait = {
  /** Reads the connection's counters, such as `last_insert_rowid()`. */
  counters: 1,
  /** Describes the connection, the file or the host, or differs between builds of the engine. */
  originOnly: 2,
  /** Has an effect although it is spelt as a query. */
  writes: 4,
  /** Uses time or randomness. */
  volatile: 8,
  /** Holds a compound select, whose columns may take the affinity of one arm. */
  compound: 16,
} as const

function table(entries: [trait: number, names: string][]): ReadonlyMap<string, number> {
  return new Map(
    entries.flatMap(([trait, names]) => names.split(/\s+/).map((name) => [name, trait] as const)),
  )
}

/** A unit test holds these lists against every function and module in the engine. */
const FUNCTIONS = table([
  [Trait.counters, 'last_insert_rowid changes total_changes last_rows_affected'],
  [
    Trait.writes,
    `writefile optimize load_extension fts3_tokenizer sha3_query
     sqlite3mc_config sqlite3mc_config_table`,
  ],
  [
    Trait.originOnly,
    `readfile lsmode sqlite_version sqlite_source_id sqlite_compileoption_get
     sqlite_compileoption_used sqlite_log sqlite_crypt sqlite3mc_version sqlite3mc_codec_data
     fts5 fts5_source_id`,
  ],
  // The addon's own extensions. Turso Cloud lacks them, or means something else by the name.
  [
    Trait.originOnly,
    `ceil ceiling floor log log10 ln sign square cot coth atn2 regexp regexpi sha3 mode median stdev
     variance lower_quartile upper_quartile strfilter padl padr padc leftstr rightstr charindex
     replicate reverse proper difference uuid uuid_str uuid_blob`,
  ],
  [Trait.volatile, 'random randomblob date time datetime julianday unixepoch strftime timediff'],
])

/** Names that count wherever they stand: SQLite also accepts a quoted name or string as a table. */
const NAMES = table([
  [Trait.originOnly, 'sqlite_stmt sqlite_dbpage dbstat fsdir carray localtime'],
  [Trait.writes, 'pragma_optimize'],
])

const KEYWORDS = table([
  [Trait.volatile, 'current_date current_time current_timestamp'],
  [Trait.compound, 'union intersect except values'],
  [Trait.originOnly, 'regexp'],
])

/** The PRAGMAs whose answer follows from the schema alone. */
export const SCHEMA_PRAGMAS: ReadonlySet<string> = new Set(
  'table_info table_xinfo table_list index_list index_info index_xinfo foreign_key_list'.split(' '),
)

const PRAGMA_TABLE_PREFIX = 'pragma_'

/**
 * The traits of one statement. `views` gives those of the schema's views and virtual tables by
 * folded name. A column or string that only looks like such a name errs towards the origin.
 */
export function traitsOf(
  sql: string,
  tokens: Token[],
  views?: ReadonlyMap<string, number>,
): number {
  let traits = 0
  for (const [index, token] of tokens.entries()) {
    if (token.type !== 'word' && token.type !== 'quoted' && token.type !== 'string') continue
    const name = nameOf(sql, token)
    const next = tokens[index + 1]
    const isCall = next && sql[next.start] === '(' && keywordOf(sql, tokens[index - 1]) !== 'using'
    if (isCall) traits |= FUNCTIONS.get(name) ?? 0
    if (token.type === 'word') traits |= KEYWORDS.get(name) ?? 0
    traits |= (NAMES.get(name) ?? 0) | (views?.get(name) ?? 0)
    if (name.startsWith(PRAGMA_TABLE_PREFIX)) {
      if (!SCHEMA_PRAGMAS.has(name.slice(PRAGMA_TABLE_PREFIX.length))) traits |= Trait.originOnly
    }
  }
  return traits
}
