import type { Commit, Manifest } from '../store/manifest.ts'

/** The origin's history no longer leads on from the replica's. */
export class Diverged extends Error {}

/** The origin answers, and has no such database. */
export class DatabaseMissing extends Error {}

/** The origin as a replica needs it. */
export interface Upstream {
  readonly url: string
  /** Whether it answered when it was last asked. */
  readonly isUp: boolean
  /** A request with the origin's token. */
  fetch(path: string, init: RequestInit): Promise<Response>
}

/** What a follower may do during one sync. */
export interface SyncContext {
  readonly originUrl: string
  /** As it was when the sync began. */
  readonly history: Pick<Manifest, 'logId' | 'runId' | 'newestCommit' | 'newestWithFrame'>
  fetch(path: string, init?: RequestInit): Promise<Response>
  /** Yields a body's chunks, which count as progress. */
  read(response: Response): AsyncGenerator<Uint8Array>
  /** Records sqld's names for its log and its run. */
  identified(logId: string, runId: string): void
  /** Call before frames go to the addon, with the commits among them. */
  passing(commits: Commit[]): void
  /** Whether the WAL is large enough that `betweenTransactions` would empty it. */
  readonly isWalLarge: boolean
  /** Call when the addon has no transaction open. The WAL may be emptied meanwhile. */
  betweenTransactions(): Promise<void>
  /** Keeps readers out until the addon's next request, so that its checkpoint succeeds. */
  beforeCheckpoint(): Promise<void>
  fail(error: unknown): void
}

/** Answers the addon's requests during one sync, in one of the two protocols. Throws to end it. */
export interface Follower {
  handle(request: Request, path: string): Promise<Response>
}

export function digestOf(...parts: (string | number | Uint8Array)[]): string {
  const hashes = parts.map((part) => Bun.hash(typeof part === 'number' ? String(part) : part))
  return Bun.hash(hashes.join()).toString(36)
}

export async function whole(chunks: AsyncIterable<Uint8Array>): Promise<Buffer> {
  return Buffer.concat(await Array.fromAsync(chunks))
}

export function refusal(response: Response, path: string): Error {
  response.body?.cancel().catch(() => {})
  const hint = response.status === 401 ? ': check TURSO_AUTH_TOKEN' : ''
  return new Error(`the origin answered ${response.status} to ${path}${hint}`)
}

/** A streamed body whose failure ends the sync instead of looking like its end. */
export function relay(chunks: AsyncGenerator<Uint8Array>, context: SyncContext): ReadableStream {
  return new ReadableStream({
    async pull(controller) {
      try {
        const { done, value } = await chunks.next()
        if (done) controller.close()
        else controller.enqueue(value)
      } catch (error) {
        context.fail(error)
      }
    },
  })
}
