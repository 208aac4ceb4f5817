import { BAND_TOPS, type Band, DECIMAL_SCALE, FRACTION_SCALE } from './sql.ts'

/** Reads back the floats of packed rows. `sql.ts` has the format. */

const MINUS = 0x2d
const ZERO = 0x30
const NINE = 0x39
const COMMA = 0x2c
const POINT = 0x2e
const DECIMALS = Math.log10(DECIMAL_SCALE)
/** A decimal of so many digits is the shortest text of the float that it stands for. */
const MOST_PLAIN_DIGITS = 15
/** The least fraction that shows a float below 1 to have kept all its bits. */
const LEAST_EXACT_FRACTION = 2 ** 52

/** The index past the integer that starts at `start`. */
export function pastInteger(packed: Uint8Array, start: number): number {
  let end = start + 1
  while ((packed[end] as number) >= ZERO && (packed[end] as number) <= NINE) end++
  return end
}

/**
 * An integer that has at most 53 significant bits once `less` is taken off. It is read in two parts, each
 * of which stays exact.
 */
function integerAt(packed: Uint8Array, start: number, end: number, less = 0): number {
  const isNegative = packed[start] === MINUS
  let at = isNegative ? start + 1 : start
  let high = 0
  let low = 0
  for (; at < end - 11; at++) high = high * 10 + ((packed[at] as number) - ZERO)
  for (; at < end; at++) low = low * 10 + ((packed[at] as number) - ZERO)
  return isNegative ? -(high * 1e11 + (low + less)) : high * 1e11 + (low - less)
}

/** The float of a single integer of many digits: one of a band, or else a decimal. */
export function scaledFloat(packed: Uint8Array, start: number, end: number): number {
  const lastTwo = ((packed[end - 2] as number) - ZERO) * 10 + ((packed[end - 1] as number) - ZERO)
  const band = ((packed[start] === MINUS ? -lastTwo : lastTwo) & 3) as Band | 0
  if (band !== 0) {
    const scaled = integerAt(packed, start, end, band)
    // A decimal in this range is a multiple of 4, except where CAST has stopped at the largest integer.
    const size = Math.abs(scaled)
    if (size > 2 ** 54 && size < 2 ** 63) return (scaled / 2 ** 63) * BAND_TOPS[band]
  }
  return integerAt(packed, start, end) / DECIMAL_SCALE
}

/** Writes a scaled float by moving its point, and gives the index past it. -1 if it has too many digits. */
export function putScaled(
  packed: Uint8Array,
  start: number,
  end: number,
  out: Uint8Array,
  from: number,
): number {
  if (end - start > MOST_PLAIN_DIGITS) return -1
  let at = start
  let to = from
  if (packed[at] === MINUS) out[to++] = packed[at++] as number
  const point = end - DECIMALS
  if (at >= point) out[to++] = ZERO
  while (at < point) out[to++] = packed[at++] as number
  out[to++] = POINT
  const shortest = to + 1
  for (let missing = point; missing < at; missing++) out[to++] = ZERO
  while (at < end) out[to++] = packed[at++] as number
  while (to > shortest && out[to - 1] === ZERO) to--
  return to
}

/** The float of a pair whose whole part lies from `start` to `comma`. NaN if it may not be exact. */
export function pairedFloat(packed: Uint8Array, start: number, comma: number): number {
  const end = pastInteger(packed, comma + 1)
  const whole = integerAt(packed, start, comma)
  const fraction = integerAt(packed, comma + 1, end)
  // CAST stops at the ends of the 64-bit range.
  const isCut =
    Math.abs(whole) >= 2 ** 63 || (whole === 0 && Math.abs(fraction) < LEAST_EXACT_FRACTION)
  const value = isCut ? Number.NaN : whole + fraction / FRACTION_SCALE
  return packed[end] === COMMA ? value / FRACTION_SCALE : value
}
