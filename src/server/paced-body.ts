import { toHranaError } from '../errors.ts'
import type { Json } from '../hrana/types.ts'
import { problems } from '../observe/problems.ts'
import type { ChunkSource } from './streamed-body.ts'

const PIECE_BYTES = 256 * 1024

/** A body up to this size fits the kernel's buffers, so a client that does not read it costs nothing. */
export const LARGEST_UNPACED = PIECE_BYTES

export interface Pacing {
  /** How long the client may take nothing. */
  clientMs: number
  /** Ends the client's connection. */
  cut(): void
  /** Called once, when the body has been sent or given up. */
  onEnd(): void
}

function* chunksOf(pieces: (string | Uint8Array)[]): Generator<Uint8Array, undefined> {
  for (const piece of pieces) {
    for (let start = 0, end = PIECE_BYTES; start < piece.length; start = end, end += PIECE_BYTES) {
      if (typeof piece !== 'string') yield piece.subarray(start, end)
      else {
        if ((piece.codePointAt(end - 1) ?? 0) > 0xffff) end++
        yield Buffer.from(piece.slice(start, end))
      }
    }
  }
}

/** A large body in pieces. Text is encoded only as it is sent. */
export function piecesOf(body: Json | Uint8Array): ChunkSource {
  const chunks = chunksOf(
    Array.isArray(body)
      ? body.map((piece) => (typeof piece === 'string' ? piece : piece.keep()))
      : [body],
  )
  return { next: async () => chunks.next().value, cancel() {} }
}

/**
 * A body that asks for a chunk only when the client has taken the last one. If the source fails, or the
 * client takes nothing for too long, the connection is cut, so that a part cannot pass for the whole.
 */
export function paced(chunks: ChunkSource, { clientMs, cut, onEnd }: Pacing): ReadableStream {
  let source: ChunkSource | undefined = chunks
  let timer: Timer | undefined
  const end = (isWhole: boolean): void => {
    clearTimeout(timer)
    if (!source) return
    if (!isWhole) source.cancel()
    source = undefined
    onEnd()
  }
  const awaitClient = (controller: ReadableStreamDefaultController): void => {
    timer = setTimeout(() => {
      end(false)
      controller.error()
      cut()
    }, clientMs)
  }
  return new ReadableStream({
    start: awaitClient,
    async pull(controller) {
      clearTimeout(timer)
      try {
        const chunk = await source?.next()
        if (!source) return
        if (chunk === undefined) {
          end(true)
          return controller.close()
        }
        awaitClient(controller)
        controller.enqueue(typeof chunk === 'string' ? Buffer.from(chunk) : chunk)
      } catch (error) {
        if (source) problems.note('A response was cut short', toHranaError(error).code)
        end(false)
        // Bun would print a reason, outside the log's format.
        controller.error()
      }
    },
    cancel: () => end(false),
  })
}
