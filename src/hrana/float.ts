/**
 * The JSON for an infinite float. JSON has none, so sqld writes null. The space keeps the sign for
 * the protobuf encoder.
 */
export const INFINITY_JSON = { positive: ' null', negative: 'null ' } as const

/** A float as sqld spells it: with a point or an exponent, and with its sign. */
export function floatJson(value: number): string {
  if (!Number.isFinite(value)) return value > 0 ? INFINITY_JSON.positive : INFINITY_JSON.negative
  if (!Number.isInteger(value)) return String(value)
  if (Math.abs(value) >= 1e16) return value.toExponential()
  return Object.is(value, -0) ? '-0.0' : `${value}.0`
}
