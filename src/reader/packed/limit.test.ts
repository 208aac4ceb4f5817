import { expect, test } from 'bun:test'
import { tokenize } from '../../sql/tokenize.ts'
import { limitOf } from './limit.ts'

const UNKNOWN = Number.POSITIVE_INFINITY
const ARGS = [10n, 20, 30n, -1n, '5']

test.each([
  ['SELECT 1 LIMIT 7', 7],
  ['SELECT ?, ? limit ? OFFSET ?', 30],
  ['SELECT ?3 LIMIT ?2', 20],
  ['SELECT ?2 LIMIT ?', 30],
  ['SELECT :a, :b, :c LIMIT :b', 20],
  ['SELECT ? LIMIT @n', 20],
  ['SELECT 1 LIMIT ?4', UNKNOWN],
  ['SELECT 1 LIMIT ?5', UNKNOWN],
  ['SELECT 1 LIMIT 5, 1000000', UNKNOWN],
  ['SELECT 1 LIMIT 5 * 1000000', UNKNOWN],
  ['SELECT 1 LIMIT -1', UNKNOWN],
  ['SELECT * FROM (SELECT 1 LIMIT 7)', undefined],
  [`SELECT "limit", 'limit 7'`, undefined],
])('%s lets %p rows through', (sql, rows) => {
  expect(limitOf(sql, [...tokenize(sql)])?.rowsWith(ARGS)).toBe(rows)
})
