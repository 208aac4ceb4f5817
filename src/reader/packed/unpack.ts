import { floatJson } from '../../hrana/float.ts'
import { pairedFloat, pastInteger, putScaled, scaledFloat } from './floats.ts'
import type { PackedColumn } from './sql.ts'

/** Turns packed rows into Hrana's JSON, from bytes to bytes. `sql.ts` has the format. */

/** Fixed text of up to 32 bytes, as four words. Writing one always writes all four. */
interface Phrase {
  words: Float64Array
  length: number
}

function phrase(text: string): Phrase {
  const bytes = new Uint8Array(32)
  bytes.set(Buffer.from(text))
  return { words: new Float64Array(bytes.buffer), length: text.length }
}

/** What stands before the first row, between two, and after the last. */
export type Framing = Record<'first' | 'between' | 'last', Phrase>

export const IN_RESULT: Framing = { first: phrase('['), between: phrase('],['), last: phrase(']') }
export const AS_ENTRIES: Framing = {
  first: phrase('{"type":"row","row":['),
  between: phrase(']}\n{"type":"row","row":['),
  last: phrase(']}\n'),
}

const INTEGER = phrase('{"type":"integer","value":"')
const FLOAT = phrase('{"type":"float","value":')
const TEXT = phrase('{"type":"text","value":"')
const BLOB = phrase('{"type":"blob","base64":"')
const NULL = phrase('{"type":"null"')
const BASE64 = Buffer.from('ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/')
const QUOTE = 0x22
const COMMA = 0x2c
const ZERO = 0x30
const NINE = 0x39
const OPEN = 0x5b
const BACKSLASH = 0x5c
const CLOSE = 0x5d
const LETTER_N = 0x6e
const CLOSE_OBJECT = 0x7d

/** What `unpack` gives for a float that cannot be told exactly. */
export const INEXACT = -1
/** The same for a float in a column that was not expected to have any, which it then marks. */
export const UNEXPECTED_FLOAT = -2

/** The most bytes that rows of this packed size can take as JSON, with room for a phrase to spill. */
export function mostUnpacked(packedBytes: number, rows: number, width: number): number {
  return packedBytes + rows * (32 + width * 52) + 64
}

function put(out: DataView, at: number, { words, length }: Phrase): number {
  out.setFloat64(at, words[0] as number, true)
  out.setFloat64(at + 8, words[1] as number, true)
  out.setFloat64(at + 16, words[2] as number, true)
  out.setFloat64(at + 24, words[3] as number, true)
  return at + length
}

function putFloat(value: number, out: Uint8Array, from: number): number {
  const text = floatJson(value)
  for (let at = 0; at < text.length; at++) out[from + at] = text.charCodeAt(at)
  return from + text.length
}

function hexValue(digit: number): number {
  return (digit & 15) + (digit >> 6) * 9
}

/** Writes the base64, without padding, of the hex digits from `start` to `end`. */
function putBase64(
  packed: Uint8Array,
  start: number,
  end: number,
  out: Uint8Array,
  from: number,
): number {
  let to = from
  // Three hex digits are two of base64. The last one or two are filled up with zero bits.
  for (let at = start; at < end; at += 3) {
    const second = at + 1 < end ? hexValue(packed[at + 1] as number) : 0
    const third = at + 2 < end ? hexValue(packed[at + 2] as number) : 0
    out[to++] = BASE64[(hexValue(packed[at] as number) << 2) | (second >> 2)] as number
    if (at + 1 < end) out[to++] = BASE64[((second & 3) << 4) | third] as number
  }
  return to
}

/** Whether none of the four bytes is a quote or a backslash. */
function isPlain(word: number): boolean {
  const quotes = word ^ 0x22222222
  const backslashes = word ^ 0x5c5c5c5c
  const zeros =
    (((quotes - 0x01010101) | 0) & ~quotes) | (((backslashes - 0x01010101) | 0) & ~backslashes)
  return (zeros & 0x80808080) === 0
}

/**
 * Writes the rows into `out` from `start`, and gives the index past them, or else a negative reason. `out`
 * must have room for `mostUnpacked`, and `view` is of the same bytes.
 */
export function unpack(
  packed: Uint8Array,
  rows: number,
  columns: PackedColumn[],
  framing: Framing,
  { bytes: out, view }: { bytes: Uint8Array; view: DataView },
  start: number,
): number {
  const words = new DataView(packed.buffer, packed.byteOffset, packed.length)
  let at = 0
  let to = start
  for (let row = 0; row < rows; row++) {
    to = put(view, to, row === 0 ? framing.first : framing.between)
    for (let index = 0; index < columns.length; index++) {
      const column = columns[index] as PackedColumn
      // Before a cell stands a comma, the first `[`, or the `][` between two arrays.
      at += packed[at] === CLOSE ? 2 : 1
      if (index > 0) out[to++] = COMMA
      let byte = packed[at] as number
      if (byte === QUOTE) {
        to = put(view, to, TEXT)
        at++
        for (let word = words.getInt32(at, true); isPlain(word); word = words.getInt32(at, true)) {
          view.setInt32(to, word, true)
          at += 4
          to += 4
        }
        do {
          byte = packed[at++] as number
          out[to++] = byte
          if (byte === BACKSLASH) out[to++] = packed[at++] as number
        } while (byte !== QUOTE)
      } else if (byte === LETTER_N) {
        to = put(view, to, NULL)
        at += 4
      } else if (byte === OPEN) {
        const first = at + 1
        while (packed[at] !== CLOSE) at++
        const end = packed[first] === QUOTE ? at : pastInteger(packed, first)
        if (packed[first] === QUOTE) {
          to = putBase64(packed, first + 1, end - 1, out, put(view, to, BLOB))
          out[to++] = QUOTE
        } else if (end === at) {
          to = put(view, to, INTEGER)
          for (let digit = first; digit < end; digit++) out[to++] = packed[digit] as number
          out[to++] = QUOTE
        } else {
          const value = pairedFloat(packed, first, end)
          if (Number.isNaN(value)) return INEXACT
          to = putFloat(value, out, put(view, to, FLOAT))
        }
        at++
      } else if (column.mayHoldFloats) {
        const end = pastInteger(packed, at)
        const from = put(view, to, FLOAT)
        to = putScaled(packed, at, end, out, from)
        if (to < 0) to = putFloat(scaledFloat(packed, at, end), out, from)
        at = end
      } else {
        to = put(view, to, INTEGER)
        do {
          out[to++] = byte
          byte = packed[++at] as number
        } while (byte >= ZERO && byte <= NINE)
        if (byte !== COMMA && byte !== CLOSE) {
          column.mayHoldFloats = true
          return UNEXPECTED_FLOAT
        }
        out[to++] = QUOTE
      }
      out[to++] = CLOSE_OBJECT
    }
  }
  return put(view, to, framing.last)
}
