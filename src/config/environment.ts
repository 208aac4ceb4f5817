import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { getCACertificates, setDefaultCACertificates } from 'node:tls'
import { parseEnv } from 'node:util'
import { codeOf, messageOf, UsageError } from '../errors.ts'
import { decodeTextFile } from './text-file.ts'

export type Environment = Record<string, string | undefined>

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g

/** The process's variables over those of the `.env` file, if there is one. Empty means unset. */
export function loadEnvironment(path = '.env', variables: Environment = process.env): Environment {
  const environment = { ...tidy(readEnvFile(path)), ...tidy(variables) }
  const certificates = environment.NODE_EXTRA_CA_CERTS
  // Bun has read the process's own at its start, unless that is in quotes.
  if (certificates && certificates !== variables.NODE_EXTRA_CA_CERTS) trustAlso(certificates)
  return environment
}

function trustAlso(path: string): void {
  try {
    const added = readFileSync(path, 'utf8').match(CERTIFICATE)
    if (!added) throw new Error('it holds no certificate in PEM')
    setDefaultCACertificates([...getCACertificates(), ...added])
    process.env.NODE_EXTRA_CA_CERTS = resolve(path)
  } catch (error) {
    throw new UsageError(
      `NODE_EXTRA_CA_CERTS names ${path}, which cannot be used: ${messageOf(error)}`,
    )
  }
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
