import { readdirSync, readFileSync } from 'node:fs'
import { codeOf, messageOf, UsageError } from '../errors.ts'

/**
 * Decodes a file that a person saved, piece by piece: UTF-8, or UTF-16 with a byte-order mark. A legacy
 * code page cannot be told from another, so it is refused.
 */
export class TextFileDecoder {
  readonly #path: string
  #decoder: InstanceType<typeof TextDecoder> | undefined
  #head: Uint8Array = new Uint8Array()

  constructor(path: string) {
    this.#path = path
  }

  decode(piece: Uint8Array, isLast: boolean): string {
    let bytes = piece
    if (!this.#decoder) {
      bytes = this.#head = Buffer.concat([this.#head, piece])
      if (bytes.length < 2 && !isLast) return ''
      const mark = ((bytes[0] ?? 0) << 8) | (bytes[1] ?? 0)
      const encoding = mark === 0xfffe ? 'utf-16le' : mark === 0xfeff ? 'utf-16be' : 'utf-8'
      this.#decoder = new TextDecoder(encoding as 'utf-8', { fatal: true })
    }
    let text: string
    try {
      text = this.#decoder.decode(bytes, { stream: !isLast })
    } catch {
      throw new UsageError(
        `${this.#path} is not valid ${this.#decoder.encoding.toUpperCase()}. Save it as UTF-8.`,
      )
    }
    if (!text.includes('\0')) return text
    throw new UsageError(
      `${this.#path} holds NUL bytes, as unmarked UTF-16 does. Save it as UTF-8.`,
    )
  }
}

/** A whole file's text, with its line ends made line feeds. */
export function decodeTextFile(bytes: Uint8Array, path: string): string {
  return new TextFileDecoder(path).decode(bytes, true).replace(/\r\n?/g, '\n')
}

export function readTextFile(path: string): string {
  let bytes: Uint8Array
  try {
    bytes = readFileSync(path)
  } catch (error) {
    throw new UsageError(`Cannot read ${path}: ${messageOf(error)}`)
  }
  return decodeTextFile(bytes, path)
}

/** The files in a folder, without hidden ones such as the `._` twins that macOS leaves. */
export function listFolder(folder: string): string[] {
  try {
    return readdirSync(folder).filter((name) => !name.startsWith('.'))
  } catch (error) {
    throw new UsageError(
      codeOf(error) === 'ENOENT'
        ? `The folder ${folder} does not exist.`
        : `Cannot read ${folder}: ${messageOf(error)}`,
    )
  }
}

/** `<number>_<name>` for a new file. It sorts last, also when two are made in a second or numbers are dates. */
export function nextFileStem(name: string, last = 0n): string {
  if (!/^[^\p{Cc}/\\:*?"<>|]+$/u.test(name))
    throw new UsageError("That cannot be part of a file's name.")
  const now = BigInt(Math.floor(Date.now() / 1000))
  return `${last >= now ? last + 1n : now}_${name}`
}

/** The line and column of an offset. Both count from 1. */
export function positionIn(text: string, offset: number): { line: number; column: number } {
  const before = text.slice(0, offset)
  return { line: before.split('\n').length, column: offset - before.lastIndexOf('\n') }
}
