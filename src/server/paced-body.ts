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

/** A large body in pieces. */
export function piecesOf(bytes: Uint8Array): ChunkSource {
  let at = 0
  return {
    async next() {
      at += PIECE_BYTES
      return at - PIECE_BYTES < bytes.length ? bytes.subarray(at - PIECE_BYTES, at) : undefined
    },
    cancel() {},
  }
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
      } catch {
        end(false)
        // Bun would print a reason, outside the log's format.
        controller.error()
      }
    },
    cancel: () => end(false),
  })
}
