import { series } from './hrana.ts'

/** Generated SELECTs, over data that is chosen to tell apart the ways of running one. */

export const SELECT_SCHEMA = `
  CREATE TABLE a (id INTEGER PRIMARY KEY, name TEXT, n INT, r REAL, u);
  CREATE TABLE b (id INT, name TEXT COLLATE NOCASE, n NUMERIC, r DOUBLE, u BLOB);
  CREATE TABLE c (id INT, name TEXT COLLATE RTRIM, n INT, r FLOAT, u ANY, PRIMARY KEY (name, id)) WITHOUT ROWID;
  CREATE TABLE g (id INT, u, n INT AS (id % 3) STORED, r REAL AS (id * 2), name TEXT AS (upper(u)) COLLATE NOCASE);
  CREATE TABLE wide (id INTEGER PRIMARY KEY, name TEXT, n INT, r REAL, u);
  CREATE INDEX a_name ON a (name COLLATE NOCASE);
  CREATE INDEX b_n ON b (n, r);
  CREATE INDEX g_r ON g (r);
  CREATE INDEX wide_n ON wide (n);
  CREATE VIEW merged AS SELECT * FROM a UNION SELECT * FROM b;
  CREATE VIEW sorted AS SELECT id, name, n, r, u FROM g ORDER BY id DESC;
  CREATE VIEW stacked (id, name, n, r, u) AS SELECT id, name, r, r, n FROM a UNION ALL SELECT n, id, name, id, r FROM b;
  CREATE VIEW grouped AS SELECT min(id) AS id, name, count(*) AS n, sum(r) AS r, max(u) AS u FROM b GROUP BY name;
  INSERT INTO a VALUES (1, 'bob', 2, 1, '1'), (2, 'Ann', 2, 2.5, 1), (3, 'Cy', NULL, 2, 1.0), (4, 'cy ', 'x', NULL, x'31'),
    (5, 'a' || char(0) || 'b', 1, -3, '[1, "a"]'), (6, NULL, 9007199254740993, 1e300, NULL);
  INSERT INTO b VALUES (3, 'Bob', '2.0', 2, 'Cy'), (1, 'ann', 1.5, 1, 2), (2, 'Cy', 2, 'x', 2.0), (2, 'CY', NULL, NULL, ''), (NULL, '1', 1, 0.1, 'é');
  INSERT INTO c VALUES (1, 'Cy', 1, 1, 1), (2, 'Cy  ', 2, 2, '2'), (3, 'bob ', 2, 0.5, NULL), (4, 'Bob', 3, 3, 'bob');
  INSERT INTO g (id, u) VALUES (3, 'bob'), (1, 'Ann'), (2, 7), (NULL, NULL), (2.5, 'cy ');
  INSERT INTO wide ${series(230, "x, iif(x % 9, char(65 + x % 3 + x % 2 * 32) || iif(x % 5, '', ' '), NULL), x % 7, x / 2.0, iif(x % 2, x, 'x')")};`

const COLUMNS = ['id', 'name', 'n', 'r', 'u']
const TABLES = ['a', 'a', 'b', 'b', 'c', 'g', 'g', 'merged', 'sorted', 'stacked', 'grouped']
const LITERALS = [
  '1',
  '2',
  '2.0',
  '0.5',
  "'bob'",
  "'Cy '",
  "'2'",
  'NULL',
  "x'31'",
  '9007199254740993',
]
const COLLATIONS = ['NOCASE', 'NOCASE', 'RTRIM', 'BINARY']
const TYPES = ['INTEGER', 'REAL', 'TEXT', 'NUMERIC', 'BLOB']
const OPERATORS = [
  '+',
  '*',
  '/',
  '||',
  '=',
  '<',
  '>=',
  'IS',
  'IS NOT DISTINCT FROM',
  'AND',
  'OR',
  'LIKE',
]
const FUNCTIONS = [
  'typeof',
  'upper',
  'length',
  'quote',
  'trim',
  'likely',
  'json_quote',
  'date',
  'round',
]
const AGGREGATES = ['count', 'min', 'max', 'total', 'avg', 'group_concat']
const COMPOUNDS = ['UNION', 'UNION', 'UNION ALL', 'UNION ALL', 'INTERSECT', 'EXCEPT']
const JOINS = [',', 'JOIN', 'LEFT JOIN', 'RIGHT JOIN', 'FULL JOIN', 'CROSS JOIN']
const FRAMES = ['', '', 'ROWS 1 PRECEDING', 'GROUPS BETWEEN CURRENT ROW AND 1 FOLLOWING']

/** `random` gives a number from 0 up to 1. Every source of rows has the same five columns. */
export function generateSelect(random) {
  const chance = (share) => random() < share
  const pick = (list) => list[Math.floor(random() * list.length)]
  const one = (...makers) => pick(makers)()
  const maybe = (share, make) => (chance(share) ? make() : '')
  const times = (count, make) => Array.from({ length: count }, (_, at) => make(at))
  const upTo = (most) => 1 + Math.floor(random() * most)
  const collate = (share) => maybe(share, () => ` COLLATE ${pick(COLLATIONS)}`)
  const direction = () => pick(['', '', ' DESC', ' NULLS LAST'])
  let names = 0
  let isWide = false

  const column = (scope) => `${pick(scope)}.${pick(COLUMNS)}`

  function expression(scope, depth, size = 2) {
    if (size === 0 || chance(0.55)) return chance(0.85) ? column(scope) : pick(LITERALS)
    const inner = () => expression(scope, depth, size - 1)
    if (depth > 0 && chance(0.3)) {
      const subquery = () => select(1, depth - 1, scope)
      return one(
        () => `(${subquery()})`,
        () => `(${inner()} ${pick(['IN', 'NOT IN'])} (${subquery()}))`,
        () => `EXISTS (${subquery()})`,
      )
    }
    return one(
      () => `(${inner()} ${pick(OPERATORS)} ${inner()})`,
      () => `${pick(FUNCTIONS)}(${inner()})`,
      () => `CAST(${inner()} AS ${pick(TYPES)})`,
      () => `(${inner()}${collate(1)})`,
      () => `+${inner()}`,
      () => `coalesce(${inner()}, ${inner()})`,
      () => `CASE WHEN ${inner()} THEN ${inner()} ELSE ${inner()} END`,
    )
  }

  function source(depth, tables) {
    if (depth > 0 && chance(0.3)) return `(${select(5, depth - 1, [], tables)})`
    // One large table at most, so that joins stay small.
    if (isWide || !chance(0.15)) return pick(tables)
    isWide = true
    return 'wide'
  }

  function windowed(scope) {
    const call = one(
      () => pick(['row_number()', 'rank()', 'ntile(2)']),
      () => `${pick([...AGGREGATES, 'lag', 'first_value'])}(${column(scope)})`,
    )
    const partition = maybe(0.5, () => `PARTITION BY ${column(scope)}${collate(0.3)}`)
    return `${call} OVER (${partition} ORDER BY ${column(scope)}${direction()} ${pick(FRAMES)})`
  }

  function core(width, depth, outer, tables) {
    const own = times(chance(0.25) ? 2 : 1, () => `t${names++}`)
    const scope = [...own, ...own, ...outer]
    const join = pick(JOINS)
    let from = own.map((alias) => `${source(depth, tables)} AS ${alias}`).join(` ${join} `)
    if (own.length > 1 && join !== ',') from += ` ON ${column([own[0]])} = ${column([own[1]])}`
    const isGrouped = chance(0.25)
    const results = times(width, (at) => {
      let value = chance(0.4) ? `${pick(own)}.${COLUMNS[at]}` : expression(scope, depth)
      if (isGrouped && chance(0.5)) value = `${pick(AGGREGATES)}(${column(own)})`
      else if (chance(0.05)) value = windowed(own)
      return `${value} AS ${COLUMNS[at]}`
    })
    const having = maybe(0.3, () => ` HAVING ${expression(own, depth)}`)
    const sql = `SELECT ${maybe(0.15, () => 'DISTINCT ')}${results.join(', ')} FROM ${from}${maybe(0.3, () => ` WHERE ${expression(scope, depth)}`)}${isGrouped ? ` GROUP BY ${column(own)}${collate(0.3)}${having}` : ''}`
    return { sql, own }
  }

  function select(width, depth, outer = [], tables = TABLES) {
    let [prefix, visible] = ['', tables]
    if (depth > 0 && chance(0.15)) {
      const name = `w${names++}`
      const hint = pick(['', 'MATERIALIZED ', 'NOT MATERIALIZED '])
      prefix = `WITH ${name} (${COLUMNS}) AS ${hint}(${select(5, depth - 1, [], tables)}) `
      visible = [...tables, ...Array(8).fill(name)]
    }
    const arms = times(chance(0.35) ? 1 + upTo(2) : 1, () => core(width, depth, outer, visible))
    if (chance(0.04)) arms.unshift({ sql: `VALUES (${times(width, () => pick(LITERALS))})` })
    const body = arms.map(({ sql }, at) => (at > 0 ? `${pick(COMPOUNDS)} ${sql}` : sql)).join(' ')
    const term = () =>
      arms.length === 1 && chance(0.6) ? column(arms[0].own) : String(upTo(width))
    const order = maybe(
      0.55,
      () => ` ORDER BY ${times(upTo(2), () => term() + collate(0.35) + direction())}`,
    )
    const limit = maybe(
      0.25,
      () => ` LIMIT ${pick([1, 2, 3, 5, 210, -1])}${maybe(0.3, () => ' OFFSET 1')}`,
    )
    return prefix + body + order + limit
  }

  return select(upTo(4), pick([0, 1, 1, 2]))
}
