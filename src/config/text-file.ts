import { UsageError } from '../errors.ts'

/**
 * The text of a file that a person saved: UTF-8, or UTF-16 with a byte-order mark, with line ends
 * made line feeds unless they are to be kept. A legacy code page cannot be told from another, so it is refused.
 */
export function decodeTextFile(
  bytes: Uint8Array,
  path: string,
  lineEnds: 'unified' | 'kept' = 'unified',
): string {
  const mark = ((bytes[0] ?? 0) << 8) | (bytes[1] ?? 0)
  const encoding = mark === 0xfffe ? 'utf-16le' : mark === 0xfeff ? 'utf-16be' : 'utf-8'
  let text: string
  try {
    text = new TextDecoder(encoding as 'utf-8', { fatal: true }).decode(bytes)
  } catch {
    throw new UsageError(`${path} is not valid ${encoding.toUpperCase()}. Save it as UTF-8.`)
  }
  if (text.includes('\0')) {
    throw new UsageError(`${path} holds NUL bytes, as unmarked UTF-16 does. Save it as UTF-8.`)
  }
  return lineEnds === 'kept' ? text : text.replace(/\r\n?/g, '\n')
}
