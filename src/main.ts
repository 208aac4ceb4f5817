import { bypassProxyForLoopback } from './config/http-proxy.ts'
import { UsageError } from './runtime/errors.ts'
import { restartWithJitOptions } from './runtime/jit.ts'

/** One program in three roles. Each loads only its own code, so the front never loads the addon. */
async function main(args: string[]): Promise<void> {
  const [first = 'serve', ...rest] = args
  if (first === '--role=reader') return (await import('./reader/main.ts')).runReader(rest)
  if (first === '--role=syncer') return (await import('./syncer/main.ts')).runSyncer()
  if (first === 'serve') restartWithJitOptions()
  bypassProxyForLoopback()
  const { createProgram } = await import('./cli/program.ts')
  await createProgram().parseAsync([first, ...rest], { from: 'user' })
  process.exit()
}

main(process.argv.slice(2)).catch((error) => {
  console.error(error instanceof UsageError ? error.message : error)
  process.exit(1)
})
