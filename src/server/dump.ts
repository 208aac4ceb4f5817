import { OriginUnavailable } from '../origin/failures.ts'
import { OriginRequest } from '../origin/request.ts'
import type { Call, CallReply } from './call.ts'
import { streamedBody } from './streamed-body.ts'

/**
 * How much of a dump is held back. A shorter one is checked to its end before the status is sent.
 */
const HELD_BYTES = 64 * 1024
const ENDING = /COMMIT;\s*$/
const ENDING_BYTES = 32

/** The origin's SQL dump. sqld answers 200 and then just stops when a dump fails. */
export async function answerDump({
  request,
  database,
  context,
  checkToken,
}: Call): Promise<CallReply> {
  context.route = 'origin'
  context.reason = 'dump'
  const preserve = new URL(request.url).searchParams.get('preserve_row_ids')
  const query = preserve === null ? '' : `?${new URLSearchParams({ preserve_row_ids: preserve })}`
  const outgoing = new OriginRequest(database.origin, {
    writes: false,
    abandoned: context.abandoned,
  })
  await outgoing.expectOk(await outgoing.send(`/dump${query}`, {}))
  context.bookmark = database.replica.bookmarks.marker

  let tail = ''
  const next = async (): Promise<Uint8Array | undefined> => {
    const chunk = await outgoing.next()
    if (chunk) tail = tail.slice(-ENDING_BYTES) + Buffer.from(chunk.subarray(-ENDING_BYTES))
    else if (!ENDING.test(tail))
      throw new OriginUnavailable('its dump is cut short', 'DUMP_INCOMPLETE', 502)
    return chunk
  }
  const held: Uint8Array[] = []
  const type = 'text/plain; charset=utf-8'
  for (let size = 0; size < HELD_BYTES; ) {
    const chunk = await next()
    if (!chunk) return { type, body: Buffer.concat(held) }
    size += chunk.length
    held.push(chunk)
  }
  const source = { next, cancel: () => outgoing.cancel() }
  return { type, body: streamedBody(Buffer.concat(held), source, checkToken) }
}
