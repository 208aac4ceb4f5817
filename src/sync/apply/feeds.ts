import type { Frame } from '../frames.ts'
import { framesResponse, helloResponse } from '../sqld/messages.ts'

/**
 * Feeds stand in for the origin, and give the addon frames that the front has fetched. The frames of
 * one run are merged into one transaction, because the addon pays far more for a commit than for a
 * frame.
 */

/** Gives the frames for the next reply, and none once the transaction is complete. */
export type NextFrames = () => Promise<{ frames: Frame[]; isLast: boolean }>

/** Answers one of the addon's requests. Throws to end the addon's run. */
export type Feed = (request: Request) => Promise<Response>

/** Where each protocol's header has the database's size, which marks a commit. */
const SIZE_AFTER = { 1: 20, 2: 4 }
/** The addon wants a UUID here, and drops the frames it has prefetched if that ever changes. */
const SESSION = '00000000-0000-4000-8000-000000000000'
const GRPC = { 'content-type': 'application/grpc-web+proto' }
const PULL = /^\/sync\/(\d+)\/(\d+)\/\d+$/
/**
 * A longer reply ends its connection. The addon keeps one open for each replica, and its buffer would
 * stay at the size of the longest reply, up to 400 KB.
 */
const KEEP_ALIVE_BYTES = 32 * 1024

function reply(body: Uint8Array, headers: Record<string, string> = {}): Response {
  const isLong = body.length > KEEP_ALIVE_BYTES
  return new Response(body, { headers: isLong ? { ...headers, connection: 'close' } : headers })
}

async function merged(next: NextFrames, protocol: 1 | 2): Promise<Frame[]> {
  const { frames, isLast } = await next()
  for (const { bytes } of isLast ? frames.slice(0, -1) : frames)
    bytes.writeUInt32LE(0, SIZE_AFTER[protocol])
  return frames
}

/** Protocol v1. The addon asks until it has committed the frame that the handshake names. */
export function logFeed(logId: string, first: Frame | undefined, next: NextFrames): Feed {
  return async ({ url }) => {
    if (url.endsWith('/Hello')) {
      const hello = { logId, runId: SESSION, session: SESSION, index: first?.number }
      return reply(helloResponse(hello), GRPC)
    }
    if (!url.endsWith('/BatchLogEntries')) return new Response(null, { status: 404 })
    return reply(framesResponse((await merged(next, 1)).map(({ bytes }) => bytes)), GRPC)
  }
}

/**
 * Protocol v2. The addon asks until it is told that the log has ended. If `current` is not its own
 * generation, it then empties its WAL and moves on to the next.
 */
export function generationFeed(current: number, next: NextFrames): Feed {
  return async ({ url, method }) => {
    if (method !== 'GET') throw new Error('the addon tried to write to the origin')
    const [, , from] = PULL.exec(new URL(url).pathname) ?? []
    if (!from) return Response.json({ current_generation: current })
    const frames = await merged(next, 2)
    if (!frames[0]) return Response.json({ generation: current }, { status: 400 })
    if (frames[0].number !== Number(from))
      throw new Error(`the addon asked for frame ${from}, and the next is ${frames[0].number}`)
    return reply(Buffer.concat(frames.map(({ bytes }) => bytes)))
  }
}
