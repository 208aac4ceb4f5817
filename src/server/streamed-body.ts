import type { Encoded } from '../hrana/codec.ts'

/** How soon a socket or a long response that is idle learns that its token has ended. */
export const RECHECK_MS = 500

/** Waits for the work, and rejects as soon as `checkToken` throws, or if it does afterwards. */
export async function whileAdmitted<T>(work: Promise<T>, checkToken: () => void): Promise<T> {
  const refused = Promise.withResolvers<never>()
  const timer = setInterval(() => Promise.try(checkToken).catch(refused.reject), RECHECK_MS)
  try {
    const result = await Promise.race([work, refused.promise])
    checkToken()
    return result
  } finally {
    clearInterval(timer)
  }
}

export interface ChunkSource {
  /** Undefined at the end. */
  next(): Promise<Encoded | undefined>
  cancel(): unknown
}

/**
 * A response body that asks for a chunk only when the client has taken the last one. If the source
 * fails or the caller's token ends, the connection is cut, so that a part cannot pass for the whole.
 */
export function streamedBody(
  first: Encoded,
  source: ChunkSource,
  checkToken: () => void,
): ReadableStream<Uint8Array> {
  const bytes = (chunk: Encoded): Uint8Array =>
    typeof chunk === 'string' ? Buffer.from(chunk) : chunk
  let cancelled = false
  return new ReadableStream({
    start: (controller) => controller.enqueue(bytes(first)),
    async pull(controller) {
      try {
        const chunk = await whileAdmitted(source.next(), checkToken)
        if (cancelled) return
        if (chunk === undefined) controller.close()
        else controller.enqueue(bytes(chunk))
      } catch {
        source.cancel()
        // Bun would print a reason, outside the log's format.
        controller.error()
      }
    },
    cancel() {
      cancelled = true
      source.cancel()
    },
  })
}
