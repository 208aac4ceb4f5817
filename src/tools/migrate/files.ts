import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { listFolder, nextFileStem } from '../../config/text-file.ts'
import { UsageError } from '../../errors.ts'

export interface Migration {
  /** Its number, in decimal with no leading zeros, as geni records it. */
  id: string
  up: string
  down: string | undefined
}

export function normalId(id: string): string | undefined {
  return /^[+-]?\d+$/.test(id) ? String(BigInt(id)) : undefined
}

export function byId(a: string, b: string): number {
  return Number(BigInt(a) - BigInt(b))
}

/** geni's pairs, and single files such as `001_create_users.sql`, in numeric order. */
export function findMigrations(folder: string, schemaFile: string): Migration[] {
  const found = { up: new Map<string, string>(), down: new Map<string, string>() }
  for (const name of listFolder(folder).sort()) {
    const [, stem, direction] = /^(.*?)(?:\.(up|down))?\.sql$/i.exec(name) ?? []
    if (stem === undefined || name === schemaFile) continue
    const path = join(folder, name)
    const id = normalId(stem.split('_')[0] ?? '')
    if (id === undefined) {
      // Other SQL may live here too, but what looks meant as a migration must not be passed over.
      if (direction || /^\d/.test(stem))
        throw new UsageError(`${path} must be named <number>_<name>, as in 001_users.`)
      continue
    }
    const paths = found[direction?.toLowerCase() === 'down' ? 'down' : 'up']
    if (paths.has(id)) throw new UsageError(`${paths.get(id)} and ${path} have the same number.`)
    paths.set(id, path)
  }
  return [...found.up]
    .map(([id, up]) => ({ id, up, down: found.down.get(id) }))
    .sort((a, b) => byId(a.id, b.id))
}

/** Writes an empty pair, and gives their paths. */
export function createMigration(folder: string, schemaFile: string, title: string): string[] {
  const last = existsSync(folder) ? findMigrations(folder, schemaFile).at(-1)?.id : undefined
  const stem = nextFileStem(title.trim().toLowerCase().replaceAll(' ', '_'), BigInt(last ?? 0))
  mkdirSync(folder, { recursive: true })
  return ['up', 'down'].map((direction) => {
    const path = join(folder, `${stem}.${direction}.sql`)
    writeFileSync(path, `-- The SQL that takes this migration ${direction}\n`, { flag: 'wx' })
    return path
  })
}
