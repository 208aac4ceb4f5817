import { createHmac, randomBytes } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { z } from 'zod'
import type { Settings } from '../config/settings.ts'

const secretFile = z.object({ version: z.literal(1), secret: z.string().min(32) })

/** The secret that seals batons and cookies: the one set, else one from the origin's token, else random. */
export function nodeSecret(settings: Settings, folder: string): string {
  const { secret, origin, proxyToken } = settings
  if (secret) return secret
  if (origin.token && origin.token !== proxyToken) {
    return createHmac('sha256', origin.token).update('nearside secret 1').digest('base64url')
  }
  const path = join(folder, 'nearside-secret.json')
  try {
    return secretFile.parse(JSON.parse(readFileSync(path, 'utf8'))).secret
  } catch {
    const made = randomBytes(32).toString('base64url')
    try {
      writeFileSync(path, `${JSON.stringify({ version: 1, secret: made })}\n`, { mode: 0o600 })
    } catch {
      // It then lasts as long as the process.
    }
    return made
  }
}
