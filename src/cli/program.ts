import { Command } from 'commander'
import { VERSION } from '../version.ts'

const SETTINGS_HELP = `
Settings come from the environment, or from a .env file in the working folder:
  TURSO_DATABASE_URL       the origin: libsql://, https:// or http:// (required)
  TURSO_AUTH_TOKEN         the origin's token
  PROXY_AUTH_TOKEN         the token that applications use here
  DB_FILEPATH              the replica (default: data/local.db)
  TURSO_SYNC_INTERVAL      seconds between polls (default: 60)
  REDIS_CONNECTION_STRING  carries notices of writes between nodes
  PORT                     (default: 3000)
docs/settings.md lists them all.`

/** Each command loads its code only when it runs. */
export function createProgram(): Command {
  const serve = async (): Promise<void> => (await import('./serve.ts')).serve()
  const program = new Command('nearside')
    .description('An edge replica for Turso and libSQL. With no command, it serves.')
    .version(VERSION, '-v, --version')
    .showHelpAfterError('Run nearside --help for usage.')
    .addHelpText('after', SETTINGS_HELP)
  program.command('serve').description('run a node').action(serve)
  return program
}
