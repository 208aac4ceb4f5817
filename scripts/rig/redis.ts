import { join } from 'node:path'
import { ensureInstalled } from './install.ts'
import { freePort, Running, tempFolder } from './processes.ts'

const HOW_TO_INSTALL =
  'redis-server is needed and could not be installed. Run `sudo apt-get install redis-server` ' +
  '(Debian, Ubuntu) or `brew install redis` (macOS), and try again.'

export function ensureRedis(): void {
  if (!ensureInstalled('redis-server', 'redis-server', 'redis')) throw new Error(HOW_TO_INSTALL)
}

/** A real Redis on loopback that keeps nothing across a restart. */
export class RedisServer {
  readonly port = freePort()
  readonly url = `redis://127.0.0.1:${this.port}`
  readonly #args: string[]
  #process: Running | undefined

  constructor(args: string[] = []) {
    this.#args = args
  }

  async start(): Promise<this> {
    ensureRedis()
    const place = ['--bind', '127.0.0.1', '--port', String(this.port), '--dir', tempFolder()]
    const process = new Running(['redis-server', ...place, '--save', '', ...this.#args])
    this.#process = process
    await process.until('Redis', () => process.output.includes('Ready to accept connections'))
    return this
  }

  async stop(): Promise<void> {
    await this.#process?.stop('SIGKILL')
  }
}

/** A real Sentinel that alone watches one master, called `main`. */
export class RedisSentinel {
  readonly port = freePort()
  #process: Running | undefined

  async start(master: RedisServer): Promise<this> {
    const config = join(tempFolder(), 'sentinel.conf')
    const lines = [
      'bind 127.0.0.1',
      `port ${this.port}`,
      `sentinel monitor main 127.0.0.1 ${master.port} 1`,
      'sentinel down-after-milliseconds main 1000',
      'sentinel failover-timeout main 3000',
    ]
    await Bun.write(config, `${lines.join('\n')}\n`)
    const process = new Running(['redis-server', config, '--sentinel'])
    this.#process = process
    await process.until('Sentinel', () => process.output.includes('+slave'))
    return this
  }

  async stop(): Promise<void> {
    await this.#process?.stop('SIGKILL')
  }
}
