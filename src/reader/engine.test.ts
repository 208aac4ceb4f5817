import { expect, test } from 'bun:test'
import { classify } from '../sql/classify.ts'
import { DOUBTFUL_FEATURES } from '../sql/probes.ts'
import { isConfinedFunction, isConfinedModule } from '../sql/reach.ts'
import { Engine } from './engine.ts'

const engine = new Engine(':memory:', undefined)
const names = (sql) => engine.prepare(sql).all().flat()
const isPlainRead = (sql) => classify(sql).every(({ local, traits }) => local && traits === 0)

// These three fail when a new engine brings something that nobody has looked at.

test('every function from an extension, or that is not deterministic, has a trait or is probed', () => {
  const pure = 'bm25 highlight match matchinfo offsets rtreecheck rtreedepth rtreenode snippet'
  const unsure = names(
    `SELECT DISTINCT name FROM pragma_function_list WHERE name NOT LIKE 'geopoly%'
     AND (NOT builtin OR (type = 's' AND NOT flags & 0x800) OR flags & 0x80000) ORDER BY 1`,
  ).filter((name) => !DOUBTFUL_FEATURES.has(name))
  expect(unsure.filter((name) => isPlainRead(`SELECT ${name}(1)`)).join(' ')).toBe(pure)
})

test('the functions and modules that are kept from confined callers are those that were looked at', () => {
  const functions = names('SELECT DISTINCT name FROM pragma_function_list ORDER BY 1')
  const modules = names('SELECT name FROM pragma_module_list ORDER BY 1')
  expect([
    ...functions.filter((name) => /^\w/.test(name) && !isConfinedFunction(name)),
    ...modules.filter((name) => !isConfinedModule(name)),
  ]).toEqual(
    `fts3_tokenizer fts5 load_extension lsmode readfile sha3_query sqlite3mc_codec_data sqlite3mc_config
     sqlite3mc_config_table sqlite_crypt sqlite_log writefile fsdir`.split(/\s+/),
  )
})

test('every module that a reader may use depends on the data alone', () => {
  const modules = names(
    "SELECT name FROM pragma_module_list WHERE name NOT LIKE 'pragma%' ORDER BY 1",
  )
  expect(modules.filter((name) => isPlainRead(`SELECT * FROM ${name}`)).join(' ')).toBe(
    'fts3 fts3tokenize fts4 fts4aux fts5 fts5vocab generate_series geopoly json_each json_tree rtree rtree_i32 vector_top_k',
  )
})

test('halt ends statements that were not read to their end', () => {
  const busy = () => names('SELECT count(*) - 1 FROM sqlite_stmt WHERE busy')
  const statements = [1, 2].map(() => engine.prepare('SELECT value FROM generate_series(1, 100)'))
  for (const statement of statements) {
    statement.start([])
    statement.next(3)
  }
  expect(busy()).toEqual([2n])
  engine.halt()
  expect(busy()).toEqual([0n])
  expect(statements[0].all()).toHaveLength(100)
})
