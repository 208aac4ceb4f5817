import type { Encoded } from '../hrana/codec.ts'

/**
 * A response body that asks for a chunk only when the client has taken the last one. If `next`
 * throws, the connection is cut, so that a part cannot pass for the whole.
 */
export function streamedBody(
  first: Encoded,
  next: () => Promise<Encoded | undefined>,
  cancel: () => unknown,
): ReadableStream<Uint8Array> {
  const bytes = (chunk: Encoded): Uint8Array =>
    typeof chunk === 'string' ? Buffer.from(chunk) : chunk
  let cancelled = false
  return new ReadableStream({
    start: (controller) => controller.enqueue(bytes(first)),
    async pull(controller) {
      try {
        const chunk = await next()
        if (cancelled) return
        if (chunk === undefined) controller.close()
        else controller.enqueue(bytes(chunk))
      } catch {
        // Bun would print a reason, outside the log's format.
        controller.error()
      }
    },
    cancel() {
      cancelled = true
      cancel()
    },
  })
}
