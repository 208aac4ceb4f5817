import type { HranaError, StreamResult } from './types.ts'

const rawJson = (JSON as unknown as { rawJSON(text: string): unknown }).rawJSON

/** A float as sqld spells it: with a point or an exponent, its sign kept, and null if infinite. */
export function floatJson(value: number): string {
  if (!Number.isInteger(value)) return Number.isFinite(value) ? String(value) : 'null'
  if (Math.abs(value) >= 1e16) return value.toExponential()
  return Object.is(value, -0) ? '-0.0' : `${value}.0`
}

/** `JSON.stringify` for a message that holds values: it keeps `-0.0` and `2.0` as they are. */
export function messageJson(message: unknown): string {
  const plain = JSON.stringify(message)
  if (!plain.includes('"type":"float"')) return plain
  return JSON.stringify(message, (key, value) =>
    key === 'value' && typeof value === 'number' ? rawJson(floatJson(value)) : value,
  )
}

export function emptyResponse(type: string): string {
  return `{"type":"${type}"}`
}

export function autocommitResponse(isAutocommit: boolean): string {
  return `{"type":"get_autocommit","is_autocommit":${isAutocommit}}`
}

export function errorJson(error: HranaError): string {
  return JSON.stringify(
    error instanceof Error ? { message: error.message, code: error.code } : error,
  )
}

export function pipelineJson(baton: string | null, results: StreamResult[]): string {
  let list = ''
  for (const result of results) {
    if (list) list += ','
    list +=
      typeof result === 'string'
        ? `{"type":"ok","response":${result}}`
        : `{"type":"error","error":${errorJson(result)}}`
  }
  return `{"baton":${baton === null ? 'null' : `"${baton}"`},"base_url":null,"results":[${list}]}`
}

/** The cursor entry that ends a batch which failed as a whole. Entries travel as lines of JSON. */
export function errorEntry(error: HranaError): string {
  return `{"type":"error","error":${errorJson(error)}}\n`
}
