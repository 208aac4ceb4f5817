/** The SQL for one direction of a migration. */
export interface SqlFile {
  path: string
  /** How messages name it. */
  name: string
  /** The part of the file that runs, with the rest blanked so that lines keep their numbers. */
  read(): { text: string; inTransaction: boolean }
}

export interface Migration {
  /** What its tool records it as. For geni, its number in decimal with no leading zeros. */
  id: string
  up: SqlFile
  down: SqlFile | undefined
  /** For Drizzle, when it was made, in Unix milliseconds. */
  madeAt?: number
}

export type Tool =
  'geni' | 'golang-migrate' | 'dbmate' | 'goose' | 'sql-migrate' | 'Prisma' | 'Drizzle'

/** A folder's migrations, in the order in which they apply. */
export interface Layout {
  folder: string
  /** golang-migrate's files are geni's, and only its table tells them apart. */
  tool: Tool
  migrations: Migration[]
  /** Another tool that the folder seems to belong to, although it could be read as geni's. */
  suspected?: string
}

export function normalId(id: string): string | undefined {
  return /^[+-]?\d+$/.test(id) ? String(BigInt(id)) : undefined
}

export function byId(a: string, b: string): number {
  return Number(BigInt(a) - BigInt(b))
}

/** The digits that a name begins with. */
export function digitsOf(name: string): string {
  return /^\d*/.exec(name)?.[0] ?? ''
}
