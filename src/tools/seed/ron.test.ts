import { describe, expect, test } from 'bun:test'
import * as fc from 'fast-check'
import { positionIn } from '../../config/text-file.ts'
import { Fakes, KIND_NAMES, LOCALE_SUFFIXES } from './fakes.ts'
import { parseSeeder } from './ron.ts'
import { SeedError } from './scanner.ts'
import { compileTemplate } from './template.ts'

const plain = (value) => value?.text ?? value
const parsed = (source) =>
  [...parseSeeder(source)].map(({ table, repeat, fields }) => [
    table,
    repeat,
    Object.fromEntries(fields.map((field) => field.map(plain))),
  ])
const compiled = (text, fakes = new Fakes()) =>
  compileTemplate({ text, offset: 0 }, { fakes, isRepeated: true, queries: [] })
const rendered = (text) =>
  compiled(text)({ index: 7, environment: { HOST: 'edge' }, answers: new Map() })

const SAMPLE = `#![enable(implicit_some)]
/* a /* nested */ comment */ {
  //
  users: [(id: -1, name: "a\\"b"), User(r#type: r#"say "hi""#,), {"full name": 'c', bare: r"\\n"},],
  "main.tags": [()],
  #[unknown] #[repeat = "no"] #[schema = "main"]
  #[repeat = 2] #[repeat = 3] posts: (price: 29.99, half: .5, big: 1e3, yes: true, no: false, none: None, some: Some(0x10), n: 1_000),
  #[repeat = 9] legacy(4, ignored): (n: "{add_i32(i, 1)} {query(SELECT ')')}"),
  #[schema = "other"] ("main.pair", 5): {n: 1},
}`

describe('the parser', () => {
  test('reads both syntaxes, and every kind of row and value', () => {
    expect(parsed(SAMPLE)).toEqual([
      ['users', undefined, { id: -1n, name: 'a\\"b' }],
      ['users', undefined, { type: 'say "hi"' }],
      ['users', undefined, { 'full name': 'c', bare: '\\n' }],
      ['main.tags', undefined, {}],
      [
        'main.posts',
        2,
        { price: 29.99, half: 0.5, big: 1000, yes: 1n, no: 0n, none: null, some: 16n, n: 1000n },
      ],
      ['legacy', 4, { n: "{add_i32(i, 1)} {query(SELECT ')')}" }],
      ['main.pair', 5, { n: 1n }],
    ])
  })

  test.each([
    ['', '1:1 expected "{"'],
    ['{\n  t: [(a: 1 b: 2)]\n}', '2:13 expected "," or ")"'],
    ['{ t: (a: "open) }', '1:10 this text is never closed'],
    ['{ t: (a: [1]) }', '1:10 expected text'],
    ['{ t: (a: 9223372036854775808) }', '1:10 this integer does not fit'],
    ['{ t(-1): () }', '1:5 a count'],
    ['{ t: () } }', '1:11 expected the end'],
    ['{ /* ', '1:3 this comment'],
  ])('places the fault in %j', (source, expected) => {
    let found
    try {
      parsed(source)
    } catch (error) {
      const { line, column } = positionIn(source, error.offset)
      found = `${line}:${column} ${error.message}`
    }
    expect(found).toStartWith(expected)
  })

  test('fuzzed, with its templates, it gives rows or a placed fault and nothing else', () => {
    const piece = fc.oneof(
      fc.constantFrom(
        ...'{}()[]"\'#,:\\/*_.-e0r',
        'r#"',
        '0x',
        'Some(',
        '{fake(',
        '{query(',
        '{trim(',
      ),
      fc.string({ unit: 'binary', maxLength: 2 }),
    )
    const outcomes = { parsed: 0, refused: 0 }
    const property = fc.property(
      fc.array(fc.tuple(fc.nat(SAMPLE.length), fc.nat(4), piece), { minLength: 1, maxLength: 3 }),
      (edits) => {
        const source = edits.reduce(
          (text, [at, cut, added]) => text.slice(0, at) + added + text.slice(at + cut),
          SAMPLE,
        )
        try {
          for (const { fields } of parseSeeder(source)) {
            for (const each of fields.flat())
              if (each?.text)
                compileTemplate(each, { fakes: new Fakes(), isRepeated: true, queries: [] })
          }
          outcomes.parsed++
        } catch (error) {
          if (
            !(error instanceof SeedError) ||
            !(error.offset >= 0 && error.offset <= source.length)
          )
            throw error
          outcomes.refused++
        }
      },
    )
    fc.assert(property, { seed: 20261221, numRuns: 20_000 })
    expect(Math.min(outcomes.parsed, outcomes.refused)).toBeGreaterThan(1000)
  })
})

describe('a template', () => {
  test.each([
    ['user{i}@{ env("HOST") }', 'user7@edge'],
    ['{mul_u32(i, 10)} {sub_i8(2, i)} {div_u64(100, i, 2)} {add_u128(1, 2, 3)}', '70 -5 7 6'],
    ['{div_f64(i, 2)} {add_f32(0.1, 0.2)} {mul_f64(2.5, 2)}', '3.5 0.3 5'],
    ['{toUpper(trim(" a "), \\"b\\")}', 'A B'],
    ['{"json": {"n": {i}}, "empty": {}}', '{"json": {"n": 7}, "empty": {}}'],
  ])('%s gives %s', (text, expected) => expect(rendered(text)).toBe(expected))

  test.each([
    ['{sub_u8(1, 2)}', 'does not fit in u8'],
    ['{div_i32(1, 0)}', 'division by zero'],
    ['{add_i32(1.5)}', 'not a whole number'],
    ['{env("MISSING")}', 'is not set'],
    ['{WORD}', 'no variable WORD'],
    ['{fake(CITY)}', 'no kind of fake data CITY'],
    ['{query(DELETE FROM t)}', 'one SELECT'],
    [`{${'trim('.repeat(100)}`, 'nested too deeply'],
  ])('%s is refused', (text, message) => expect(() => rendered(text)).toThrow(message))

  test('makes all 70 kinds of fake data in every language', async () => {
    const fakes = new Fakes()
    const all = KIND_NAMES.flatMap((kind) =>
      LOCALE_SUFFIXES.map((suffix) => [kind + suffix, compiled(`{fake(${kind}${suffix})}`, fakes)]),
    )
    await fakes.load(1, 'test')
    expect([
      KIND_NAMES.length,
      all.filter(([, make]) => /^$|undefined|\{\{/.test(make({}))).map(([name]) => name),
    ]).toEqual([70, []])
    expect(fakes.maker('NAME_JA_JP')()).toMatch(/^\P{ASCII}+$/u)
    expect(fakes.maker('SAFE_EMAIL_ZH_CN')()).toMatch(/^[\w.-]+@example\.\w+$/)
  })
})
