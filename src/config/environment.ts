import { readFileSync } from 'node:fs'
import { parseEnv } from 'node:util'
import { codeOf, messageOf, UsageError } from '../errors.ts'
import { decodeTextFile } from './text-file.ts'

export type Environment = Record<string, string | undefined>

/** The process's variables over those of the `.env` file, if there is one. Empty means unset. */
export function loadEnvironment(path = '.env', variables: Environment = process.env): Environment {
  return { ...tidy(readEnvFile(path)), ...tidy(variables) }
}

/** Drops white space and one pair of quotes, which `docker run --env-file` leaves in place. */
export function tidy(variables: Environment): Environment {
  const tidied: Environment = {}
  for (const [name, raw] of Object.entries(variables)) {
    const value = raw
      ?.trim()
      .replace(/^(["'])(.*)\1$/s, '$2')
      .trim()
    if (value) tidied[name] = value
  }
  return tidied
}

function readEnvFile(path: string): Environment {
  let bytes: Uint8Array
  try {
    bytes = readFileSync(path)
  } catch (error) {
    // A folder of this name is usually a Python environment.
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EISDIR') return {}
    throw new UsageError(`Cannot read ${path}: ${messageOf(error)}`)
  }
  return parseEnv(decodeTextFile(bytes, path))
}
