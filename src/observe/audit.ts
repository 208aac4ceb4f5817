import { appendFileSync, existsSync, renameSync, statSync } from 'node:fs'
import { problems } from './problems.ts'

/** One line of the audit log. It never holds a token, an argument or a literal. */
export interface AuditEntry {
  event: 'write' | 'refusal' | 'exchange' | 'revocation' | 'login' | 'admin' | 'database'
  /** Null if the credential was not accepted. */
  caller: string | null
  chain: readonly string[]
  database: string | null
  address?: string
  [detail: string]: unknown
}

const ROTATE_BYTES = 16 * 1024 * 1024
const FILES_KEPT = 4
const TAIL_BYTES = 64 * 1024

/** Who did what, in JSON lines. */
export class Audit {
  readonly #path: string | undefined

  /** With no path, nothing is kept. */
  constructor(path: string | undefined) {
    this.#path = path
  }

  record(entry: AuditEntry): void {
    const path = this.#path
    if (!path) return
    try {
      const file = statSync(path, { throwIfNoEntry: false })
      if (file?.isFile() && file.size > ROTATE_BYTES) rotate(path)
      const line = JSON.stringify({ v: 1, time: new Date().toISOString(), ...entry })
      appendFileSync(path, `${line}\n`, { mode: 0o600 })
    } catch (error) {
      problems.note('The audit log cannot be written', error)
    }
  }

  /** The latest entries, newest first. */
  async recent(): Promise<AuditEntry[]> {
    if (!this.#path || !statSync(this.#path, { throwIfNoEntry: false })?.isFile()) return []
    const file = Bun.file(this.#path)
    const text = await file.slice(Math.max(file.size - TAIL_BYTES, 0)).text()
    return text
      .split('\n')
      .reverse()
      .flatMap((line) => {
        try {
          return line.startsWith('{"v":') ? [JSON.parse(line)] : []
        } catch {
          return []
        }
      })
  }
}

function rotate(path: string): void {
  for (let age = FILES_KEPT - 1; age >= 0; age--) {
    const from = age === 0 ? path : `${path}.${age}`
    if (existsSync(from)) renameSync(from, `${path}.${age + 1}`)
  }
}
