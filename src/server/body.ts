import { NearsideError } from '../errors.ts'
import { undecodable } from '../hrana/decode.ts'

/**
 * A request's body, refused as soon as it is known to be over the limit. An upload can outlast its
 * token, so `checkToken` is called at its end.
 */
export async function readBody(
  request: Request,
  mostBytes: number,
  checkToken?: () => void,
): Promise<Uint8Array> {
  const declared = request.headers.get('content-length')
  if (Number(declared) > mostBytes) throw tooLarge(mostBytes)
  const chunks: Uint8Array[] = []
  let size = 0
  let whole: Uint8Array | undefined
  try {
    if (declared !== null) whole = await request.bytes()
    else {
      for await (const chunk of request.body ?? []) {
        size += chunk.length
        if (size > mostBytes) break
        chunks.push(chunk)
      }
    }
  } catch {
    throw undecodable('its body was cut short')
  }
  if (size > mostBytes) throw tooLarge(mostBytes)
  checkToken?.()
  return whole ?? Buffer.concat(chunks)
}

function tooLarge(mostBytes: number): NearsideError {
  return new NearsideError('BODY_TOO_LARGE', 413, `A request may be at most ${mostBytes} bytes`)
}
