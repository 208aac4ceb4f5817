import { expect, test } from 'bun:test'
import { check } from './checker.ts'
import { ACCOUNTS, OPENING_BALANCE } from './history.ts'

const even = Array(ACCOUNTS).fill(OPENING_BALANCE)
const moved = [OPENING_BALANCE - 1, OPENING_BALANCE + 1, ...even.slice(2)]
const timed = (began, more) => ({
  client: 0,
  bookmarked: false,
  node: 0,
  began,
  ended: began + 1,
  ...more,
})
const write = (began, more = {}) =>
  timed(began, { type: 'write', sequence: 1, outcome: 'acknowledged', ...more })
const read = (began, version, more = {}) =>
  timed(began, {
    type: 'read',
    balances: even,
    implied: even,
    registers: [version],
    version,
    ...more,
  })
const ONCE = [[0, 1]]

test.each([
  ['lost write', [write(0)], []],
  ['doubled write', [write(0, { outcome: 'unknown' })], [...ONCE, ...ONCE]],
  ['refused write that happened', [write(0, { outcome: 'refused' })], ONCE],
  ['torn read', [read(0, 0, { balances: moved })], []],
  ['torn read', [read(0, 0, { balances: even.with(0, 0), implied: even.with(0, 0) })], []],
  ['read of a write that never happened', [read(0, 1)], []],
  ['missed write of its node', [write(0), read(2, 0, { client: 1 })], ONCE],
  ['missed own write', [write(0), read(2, 0, { node: 1, bookmarked: true })], ONCE],
  [
    'bookmarked read went back',
    [read(0, 1, { bookmarked: true }), read(2, 0, { bookmarked: true })],
    ONCE,
  ],
])('the checker finds a %s', (anomaly, events, ledger) => {
  expect(check({ events, ledger }).map((violation) => violation.anomaly)).toEqual([anomaly])
})

test('and allows what is not promised', () => {
  const overlapping = read(0.5, 0)
  const elsewhere = read(2, 0, { node: 1 })
  const unknown = write(4, { sequence: 2, outcome: 'unknown' })
  expect(
    check({ events: [write(0), overlapping, elsewhere, unknown, read(6, 1)], ledger: ONCE }),
  ).toEqual([])
})
