import { NearsideError } from '../errors.ts'
import { undecodable } from '../hrana/decode.ts'

/** A request's body, refused as soon as it is known to be over the limit. */
export async function readBody(request: Request, mostBytes: number): Promise<Uint8Array> {
  const declared = request.headers.get('content-length')
  if (Number(declared) > mostBytes) throw tooLarge(mostBytes)
  const chunks: Uint8Array[] = []
  let size = 0
  try {
    if (declared !== null) return await request.bytes()
    for await (const chunk of request.body ?? []) {
      size += chunk.length
      if (size > mostBytes) break
      chunks.push(chunk)
    }
  } catch {
    throw undecodable('its body was cut short')
  }
  if (size > mostBytes) throw tooLarge(mostBytes)
  return Buffer.concat(chunks)
}

function tooLarge(mostBytes: number): NearsideError {
  return new NearsideError('BODY_TOO_LARGE', 413, `A request may be at most ${mostBytes} bytes`)
}
