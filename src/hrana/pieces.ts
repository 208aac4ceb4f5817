import type { HranaError, Json, StreamResult } from './types.ts'

/** JSON that is partly text and partly the bytes that a reader wrote, which reach the socket untouched. */

export function isError(result: StreamResult): result is HranaError {
  return typeof result !== 'string' && !Array.isArray(result)
}

/** Its size, in characters of text and in bytes. */
export function sizeOf(json: Json | Uint8Array): number {
  return Array.isArray(json) ? json.reduce((sum, { length }) => sum + length, 0) : json.length
}

export function wrapped(before: string, json: Json, after: string): Json {
  if (typeof json === 'string') return before + json + after
  return [before + json[0], ...json.slice(1, -1), json.at(-1) + after]
}

export function bytesOf(json: Json | Uint8Array): Uint8Array {
  if (!Array.isArray(json)) return typeof json === 'string' ? Buffer.from(json) : json
  return Buffer.concat(
    json.map((piece) => (typeof piece === 'string' ? Buffer.from(piece) : piece.take())),
  )
}

export function asText(json: Json): string {
  return typeof json === 'string' ? json : String(bytesOf(json))
}

/** A copy that does not keep the rest of a reader's reply alive. */
export function detached(json: Json): Json {
  const copyOf = (text: string): string => Buffer.from(text).toString()
  return typeof json === 'string'
    ? copyOf(json)
    : json.map((piece) => (typeof piece === 'string' ? copyOf(piece) : piece.copy()))
}
