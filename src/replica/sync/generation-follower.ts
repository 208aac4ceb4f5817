import { z } from 'zod'
import type { Commit } from '../store/manifest.ts'
import {
  Diverged,
  digestOf,
  type Follower,
  refusal,
  relay,
  type SyncContext,
  whole,
} from './follower.ts'

const FRAME_HEADER = 24
const PAGE = 4096
const FRAME = FRAME_HEADER + PAGE
const PULL = /^\/sync\/(\d+)\/(\d+)\/\d+$/
const EXPORT = /^\/export\/(\d+)$/
/** The origin does not have that generation, or no longer has it. */
const GONE = [404, 410]

const endOfGeneration = z.object({ generation: z.int().min(0) })

type Pulled = { frames: Buffer } | { current: number; status: number; body: Buffer }

/** Follows Turso Cloud's generations (protocol v2), which name no database and report no position. */
export class GenerationFollower implements Follower {
  readonly #context: SyncContext
  #verified = false
  #midTransaction = false

  constructor(context: SyncContext) {
    this.#context = context
  }

  async handle(request: Request, path: string): Promise<Response> {
    if (request.method !== 'GET') throw new Error('the addon tried to write to the origin')
    const [, generation, from] = PULL.exec(path) ?? EXPORT.exec(path) ?? []
    if (from) return this.#pull(path, Number(generation), Number(from))
    // The addon only reads `/info` when it has no files.
    const { newestCommit } = this.#context.history
    if (!generation && newestCommit)
      return Response.json({ current_generation: newestCommit.generation })
    const response = await this.#context.fetch(path)
    if (!response.ok) throw refusal(response, path)
    if (!generation) return new Response(await whole(this.#context.read(response)))
    this.#context.passing([startOf(Number(generation))])
    return new Response(relay(this.#checked(response), this.#context))
  }

  async #pull(path: string, generation: number, from: number): Promise<Response> {
    const [pulled] = await Promise.all([this.#fetch(path), this.#verify()])
    if (pulled === 'gone') return this.#diverged('it no longer has the generation of the replica')
    if ('frames' in pulled) {
      if (!this.#midTransaction) await this.#context.betweenTransactions()
      const commits: Commit[] = []
      for (let at = 0; at < pulled.frames.length; at += FRAME) {
        const frame = pulled.frames.subarray(at, at + FRAME)
        this.#midTransaction = frame.readUInt32BE(4) === 0
        if (!this.#midTransaction) commits.push(commitAt(generation, from + at / FRAME, frame))
      }
      this.#context.passing(commits)
      const last = commits.at(-1)
      if (!last || !this.#midTransaction || !this.#context.isWalLarge) {
        return new Response(pulled.frames)
      }
      // Far behind, batches seldom end on a commit, which is the only place to empty the WAL.
      // The addon asks again for what is held back.
      this.#midTransaction = false
      return new Response(pulled.frames.subarray(0, (last.frame - from + 1) * FRAME))
    }
    // An empty database has been seen to report generation 0.
    if (Math.max(pulled.current, 1) < generation) throw new Diverged('its generation went down')
    if (pulled.current > generation) {
      if (this.#midTransaction) throw new Diverged('a generation ended inside a transaction')
      await this.#context.beforeCheckpoint()
      this.#context.passing([startOf(generation + 1)])
    }
    return new Response(pulled.body, { status: pulled.status })
  }

  /** Fetches the replica's last commit again, beside the first pull, to see that it is still there. */
  async #verify(): Promise<void> {
    const { newestCommit, newestWithFrame } = this.#context.history
    if (this.#verified || !newestCommit || !newestWithFrame) return
    const { generation, frame, digest } = newestWithFrame
    const again = await this.#fetch(`/sync/${generation}/${frame}/${frame + 1}`)
    const same =
      again === 'gone'
        ? generation < newestCommit.generation
        : 'frames' in again && commitAt(generation, frame, again.frames).digest === digest
    if (!same) await this.#diverged('it no longer has the last transaction that the replica holds')
    this.#verified = true
  }

  async #diverged(reason: string): Promise<never> {
    // If the database itself is gone there is nothing to rebuild from.
    const info = await this.#context.fetch('/info')
    if (!info.ok) throw refusal(info, '/info')
    throw new Diverged(reason)
  }

  async #fetch(path: string): Promise<Pulled | 'gone'> {
    const response = await this.#context.fetch(path)
    const { status } = response
    if (GONE.includes(status)) return 'gone'
    if (!response.ok && status !== 400 && status !== 500) throw refusal(response, path)
    const body = await whole(this.#context.read(response))
    if (response.ok) {
      if (body.length > 0 && body.length % FRAME === 0) return { frames: body }
      throw new Error(`the origin sent ${body.length} bytes, which are not whole frames`)
    }
    const end = endOfGeneration.safeParse(await new Response(body).json().catch(() => null))
    if (!end.success) throw refusal(response, path)
    return { current: end.data.generation, status, body }
  }

  /** The addon takes whatever arrives for a database. */
  async *#checked(response: Response): AsyncGenerator<Uint8Array> {
    let head = Buffer.alloc(0)
    let size = 0
    for await (const chunk of this.#context.read(response)) {
      if (head.length < 100) head = Buffer.concat([head, chunk.subarray(0, 100)])
      size += chunk.length
      yield chunk
    }
    const isDatabase = size >= PAGE && head.toString('latin1', 0, 16) === 'SQLite format 3\0'
    if (!isDatabase || size % PAGE !== 0 || size < head.readUInt32BE(28) * PAGE) {
      throw new Error('the export of the database is cut short, or is not one')
    }
  }
}

function startOf(generation: number): Commit {
  return { generation, frame: 0, digest: digestOf(generation) }
}

/** The salts and checksums in a frame's header are not known to be the same on every fetch. */
function commitAt(generation: number, frame: number, bytes: Buffer): Commit {
  const digest = digestOf(
    generation,
    frame,
    bytes.subarray(0, 8),
    bytes.subarray(FRAME_HEADER, FRAME),
  )
  return { generation, frame, digest }
}
