import { expect, test } from 'bun:test'
import { classify } from '../../sql/classify.ts'
import { Engine } from './engine.ts'

const engine = new Engine(':memory:', undefined)
const names = (sql) => engine.prepare(sql).all().flat()
const isPlainRead = (sql) => classify(sql).every(({ local, traits }) => local && traits === 0)

// These two fail when a new engine brings something that nobody has looked at.

test('every function that the engine does not call deterministic has a trait, or is known to be pure', () => {
  const pure = `acos acosh asin asinh atan atan2 atanh bm25 cos cosh degrees exp geopoly_debug highlight
    match matchinfo offsets pi power radians rtreecheck rtreedepth rtreenode sin sinh snippet sqrt tan tanh`
  const unsure = names(
    `SELECT DISTINCT name FROM pragma_function_list
     WHERE (type = 's' AND NOT flags & 0x800) OR flags & 0x80000 ORDER BY 1`,
  )
  expect(unsure.filter((name) => isPlainRead(`SELECT ${name}(1)`))).toEqual(pure.split(/\s+/))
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
