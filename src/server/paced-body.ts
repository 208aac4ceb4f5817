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
export function piecesOf(bytes: Uint8Array): ReadableStream<Uint8Array> {
  let at = 0
  return new ReadableStream({
    pull(controller) {
      controller.enqueue(bytes.subarray(at, at + PIECE_BYTES))
      at += PIECE_BYTES
      if (at >= bytes.length) controller.close()
    },
  })
}

/** Passes a body on as the client takes it, and lets go of it if the client takes nothing for too long. */
export function paced(body: ReadableStream, { clientMs, cut, onEnd }: Pacing): ReadableStream {
  let reader: ReadableStreamDefaultReader | undefined =
    body.getReader() as ReadableStreamDefaultReader
  let timer: Timer | undefined
  const end = (): void => {
    clearTimeout(timer)
    if (!reader) return
    reader.cancel().catch(() => {})
    reader = undefined
    onEnd()
  }
  const awaitClient = (controller: ReadableStreamDefaultController): void => {
    timer = setTimeout(() => {
      end()
      controller.error()
      cut()
    }, clientMs)
  }
  return new ReadableStream({
    start: awaitClient,
    async pull(controller) {
      clearTimeout(timer)
      try {
        const next = await reader?.read()
        if (!reader) return
        if (!next || next.done) {
          end()
          return controller.close()
        }
        awaitClient(controller)
        controller.enqueue(next.value)
      } catch {
        end()
        // Bun would print a reason, outside the log's format.
        controller.error()
      }
    },
    cancel: end,
  })
}
