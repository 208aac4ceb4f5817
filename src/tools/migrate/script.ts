import { positionIn } from '../../config/text-file.ts'
import { UsageError } from '../../errors.ts'
import { classifyTokens, type StatementKind } from '../../sql/classify.ts'
import { keywordOf, splitStatements, textOf } from '../../sql/split.ts'
import type { SqlFile } from './migration.ts'

interface ScriptStatement {
  sql: string
  offset: number
  kind: StatementKind
}

const CONTROLS: StatementKind[] = ['begin', 'lock', 'commit', 'rollback']
const opens = (piece: ScriptStatement | undefined): boolean =>
  piece?.kind === 'begin' || piece?.kind === 'lock'

/** One migration file, read and checked before anything runs. */
export class Script {
  readonly path: string
  readonly name: string
  readonly text: string
  readonly inTransaction: boolean
  /**
   * Whether it must run with foreign keys off. Dropping a table with them on deletes its children's
   * rows, which ruins a rebuild.
   */
  readonly needsForeignKeysOff: boolean
  readonly #pieces: ScriptStatement[] = []

  constructor({ path, name, read }: SqlFile) {
    const { text, inTransaction } = read()
    this.path = path
    this.name = name
    this.text = text
    this.inTransaction = inTransaction
    let off = false
    for (const tokens of splitStatements(text)) {
      const [sql, { kind }] = [textOf(text, tokens), classifyTokens(text, tokens)]
      off ||= keywordOf(text, tokens[0]) === 'drop' && keywordOf(text, tokens[1]) === 'table'
      off ||= kind === 'foreign-keys' && /\bforeign_keys\W+(off|0|false|no)\b/i.test(sql)
      this.#pieces.push({ sql, kind, offset: tokens[0]?.start ?? 0 })
    }
    this.needsForeignKeysOff = off
    this.#checkTransactions()
  }

  get statements(): string[] {
    return this.#pieces.map(({ sql }) => sql)
  }

  /** `file:line` for a statement, else the file. */
  placeOf(index: number | undefined): string {
    const piece = this.#pieces[index ?? -1]
    return piece ? `${this.path}:${positionIn(this.text, piece.offset).line}` : this.path
  }

  /**
   * Checks the file's own transaction statements. It may wrap itself in BEGIN and COMMIT, which
   * then give way to the runner's own.
   */
  #checkTransactions(): void {
    const pieces = this.#pieces
    const controls = pieces.filter(({ kind }) => CONTROLS.includes(kind))
    const refuse = (piece: ScriptStatement, why: string): never => {
      throw new UsageError(`${this.placeOf(pieces.indexOf(piece))}: ${why}`)
    }
    const [first, last] = [controls[0], controls.at(-1)]
    if (!first || !last) return
    if (opens(last)) refuse(last, 'this transaction is never committed')
    if (!this.inTransaction) return
    if (controls.length !== 2 || !opens(first) || last.kind !== 'commit') {
      refuse(
        first,
        "a migration runs in one transaction. To manage its own, start the file with -- transaction:no, or give it its tool's mark for that",
      )
    }
    for (const piece of controls) pieces.splice(pieces.indexOf(piece), 1)
  }
}
