import { expect, test } from 'bun:test'
import * as fc from 'fast-check'
import { StandIns, splitValues } from './request-shape.ts'
import { value } from './schemas.ts'

const SEED = 20261224
const from = (characters, maxLength) =>
  fc.string({ unit: fc.constantFrom(...characters), maxLength, size: 'max' })
const ESCAPES = ['\\n', '\\"', '\\\\', '\\x', '\\u00e9', '\\ud83d', '\\uDE00', '\\ud7ff', '\\u12']

/** Values and near misses. */
const candidate = fc.oneof(
  from(['-', '+', '9', '99999999', '0', '.'], 4).map((n) => `"integer","value":"${n}"`),
  from(['-', '0', '1', '.', 'e', '+', '99', '999'], 5).map((n) => `"float", "value": ${n}`),
  from([...ESCAPES, '"', '\\', '\x01', '}', 'é😀'], 3).map((s) => `"text","value":"${s}"`),
  from(['A', 'B', 'Q', 'E', 'AAAA', '/', '-', '='], 4).map((s) => `"blob","base64":"${s}"`),
)

test('whatever is taken for a value is one that the schema takes unchanged', () => {
  const taken = {}
  const property = fc.property(candidate, (contents) => {
    for (const json of splitValues(`[{"type":${contents}}]`)?.values ?? []) {
      const parsed = JSON.parse(json)
      expect(value.parse(parsed)).toEqual(parsed)
      taken[parsed.type] = (taken[parsed.type] ?? 0) + 1
    }
  })
  fc.assert(property, { seed: SEED, numRuns: 20_000 })
  expect(Object.values(taken).filter((count) => count > 100)).toHaveLength(4)
})

test('values go where their stand-ins went, and text that looks like one stays text', () => {
  const request = (n) => [{ type: 'null' }, '{"type":"null"}', { type: 'text', value: `$& ${n}` }]
  const [first, second] = [1, 2].map((n) => splitValues(JSON.stringify(request(n))))
  expect(first.shape).toBe(second.shape)
  const standIns = new StandIns(first.shape)
  const fill = standIns.fillerOf(JSON.stringify(JSON.parse(standIns.json).reverse()))
  expect(JSON.parse(fill(second.values))).toEqual(request(2).reverse())
})

test('a NUL cannot pass for a value', () => {
  expect(splitValues('{"args":[\0]}')).toBeUndefined()
})
