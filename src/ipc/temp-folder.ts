import { accessSync, constants, mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** Whether a program can be unpacked there and run, as the addon is in each child. */
function allowsPrograms(folder: string): boolean {
  const path = join(folder, `nearside-${crypto.randomUUID()}`)
  try {
    writeFileSync(path, '', { mode: 0o700 })
  } catch {
    return false
  }
  try {
    accessSync(path, constants.X_OK)
    return true
  } catch {
    return false
  } finally {
    rmSync(path)
  }
}

/** Makes `spare` the temp folder of this process and its children, if the system's is of no use. */
export function ensureTempFolder(spare: string): void {
  if (allowsPrograms(process.env.BUN_TMPDIR ?? tmpdir()) && allowsPrograms(tmpdir())) return
  mkdirSync(spare, { recursive: true, mode: 0o700 })
  for (const name of ['TMPDIR', 'BUN_TMPDIR', 'SQLITE_TMPDIR', 'TEMP']) process.env[name] = spare
}
