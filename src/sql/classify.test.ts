import { describe, expect, test } from 'bun:test'
import { classify } from './classify.ts'
import { splitStatements, textOf } from './split.ts'

const summary = (sql) =>
  classify(sql)
    .map(({ kind, local }) => (local ? `local ${kind}` : kind))
    .join(', ')

describe('classify', () => {
  test.each([
    ['SELECT \'delete\', [insert], `update`, "drop" -- ; DELETE FROM t', 'local read'],
    ['WITH a(x) AS NOT MATERIALIZED (SELECT 1), b AS (SELECT (2)) VALUES (1)', 'local read'],
    ['WITH "select" AS (SELECT 1) DELETE FROM t', 'change'],
    ['WITH replace AS (SELECT 1) SELECT * FROM replace', 'local read'],
    ['/* select */ REPLACE INTO t VALUES (1)', 'change'],
    ["SELECT ';'; DELETE FROM t;", 'local read, change'],
    ['SELECT changes FROM t', 'local read'],
    ['SELECT "CHANGES" /* */ ()', 'read'],
    ["SELECT writefile('a', 'b')", 'write'],
    ['SELECT * FROM pragma_optimize', 'write'],
    ['SELECT 1\0; DELETE FROM t', 'write, change, write'],
    ['SELECT $a(;DELETE FROM t;)', 'write, change, write'],
    ["SELECT 'unclosed", 'write'],
    ['begin deferred transaction; end', 'local begin, local commit'],
    [
      'BEGIN IMMEDIATE; SAVEPOINT s; ROLLBACK TO s; ROLLBACK',
      'lock, savepoint, release, local rollback',
    ],
    [
      'PRAGMA main.table_info(t); PRAGMA user_version; PRAGMA user_version = 1',
      'local read, read, write',
    ],
    ['PRAGMA foreign_keys(off); PRAGMA query_only = 0', 'foreign-keys, session'],
    ['EXPLAIN DELETE FROM t; EXPLAIN PRAGMA query_only = 0', 'read, session'],
    [
      'ATTACH \'f\' AS f; CREATE TEMP TABLE t (a); CREATE TABLE "temp".t (a)',
      'session, session, session',
    ],
    ['VACUUM', 'write'],
  ])('%j', (sql, expected) => expect(summary(sql)).toBe(expected))
})

test('a trigger is one statement, whatever its body holds', () => {
  const trigger =
    "CREATE TRIGGER x AFTER INSERT ON t BEGIN SELECT CASE 1 WHEN 1 THEN ';' END; DELETE FROM t; END"
  const sql = `SELECT 1;\n${trigger};; -- ;\nSELECT 2`
  expect([...splitStatements(sql)].map((tokens) => textOf(sql, tokens))).toEqual([
    'SELECT 1',
    trigger,
    'SELECT 2',
  ])
})
