import { Redis } from 'ioredis'
import { codeOf, messageOf } from '../errors.ts'
import type { Log } from '../observe/log.ts'

/**
 * How long a connection may leave a command unanswered before it is replaced, however healthy it
 * looks.
 */
const SILENCE_MS = 2000
const PING_EVERY_MS = 2000
const LONGEST_RETRY_MS = 2000

/**
 * Opens a connection whose commands fail at once while it is down, so that nothing ever waits for
 * Redis.
 */
export function connectRedis(url: string): Redis {
  return new Redis(url, {
    // Fly.io's private names have only IPv6 addresses.
    family: 0,
    enableOfflineQueue: false,
    autoResubscribe: false,
    autoResendUnfulfilledCommands: false,
    maxRetriesPerRequest: 0,
    commandTimeout: SILENCE_MS,
    connectTimeout: 2 * SILENCE_MS,
    disconnectTimeout: 100,
    retryStrategy: (attempts) => Math.min(50 * 2 ** attempts, LONGEST_RETRY_MS),
    ...(url.startsWith('rediss:') && { tls: { servername: new URL(url).hostname } }),
  })
}

/** A node's two connections to Redis, kept alive: one for commands and one that listens. */
export class RedisLink {
  readonly commands: Redis
  readonly #listener: Redis
  readonly #log: Log
  readonly #prefix: string
  readonly #pinging: Timer
  #subscribed = false
  #lastProblem: string | undefined

  /** Nodes that share a notice channel are one fleet. */
  constructor(url: string, channel: string, log: Log) {
    this.#prefix = `nearside:1:${channel}:`
    this.#log = log
    this.commands = connectRedis(url)
    this.#listener = connectRedis(url)
    const both = [this.commands, this.#listener]
    for (const connection of both) connection.on('error', (error) => this.#report(error))
    this.#listener.on('close', () => {
      this.#subscribed = false
    })
    this.#pinging = setInterval(() => {
      for (const connection of both) {
        if (connection.status === 'ready') connection.ping().catch(this.#replacer(connection))
      }
    }, PING_EVERY_MS)
  }

  get isUp(): boolean {
    return this.#subscribed && this.commands.status === 'ready'
  }

  /** The fleet's own name for a key or a channel. It holds the version of what is stored there. */
  key(name: string): string {
    return this.#prefix + name
  }

  /**
   * Listens on a channel. `onSubscribed` runs after every subscription, when messages may have been
   * missed.
   */
  subscribe(channel: string, onMessage: (message: string) => void, onSubscribed: () => void): void {
    this.#listener.on('message', (from, message) => from === channel && onMessage(message))
    this.#listener.on('ready', () => {
      this.#listener.subscribe(channel).then(() => {
        if (!this.#subscribed) this.#log.info('Listening to Redis')
        this.#subscribed = true
        this.#lastProblem = undefined
        onSubscribed()
      }, this.#replacer(this.#listener))
    })
  }

  close(): void {
    clearInterval(this.#pinging)
    this.commands.disconnect()
    this.#listener.disconnect()
  }

  #replacer(connection: Redis): (error: unknown) => void {
    return (error) => {
      this.#report(error)
      if (connection.status === 'ready') connection.disconnect(true)
    }
  }

  #report(error: unknown): void {
    const cause = messageOf(error) || codeOf(error)
    if (cause !== this.#lastProblem) this.#log.warn({ cause }, 'Redis is not available')
    this.#lastProblem = cause
  }
}
