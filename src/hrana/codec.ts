import { clientMessage, cursorBody, decode, parseJson, pipelineBody } from './decode.ts'
import { errorJson, pipelineJson } from './encode.ts'
import type { ClientMessage, CursorBody, HranaError, PipelineBody, StreamResult } from './types.ts'

export type Encoded = string | Uint8Array

/** One encoding of Hrana. Results and cursor entries reach it as JSON text. */
export interface Codec {
  readonly isBinary: boolean
  readonly pipelineType: string
  readonly cursorType: string
  decodePipeline(body: Uint8Array): PipelineBody
  decodeCursor(body: Uint8Array): CursorBody
  decodeMessage(message: Encoded): ClientMessage
  pipeline(baton: string | null, results: StreamResult[]): Encoded
  /** The opening of a cursor's body, with its first entries. */
  cursorStart(baton: string, lines: string): Encoded
  cursorEntries(lines: string): Encoded
  helloResult(error?: HranaError): Encoded
  response(requestId: number, result: StreamResult): Encoded
}

export const jsonCodec: Codec = {
  isBinary: false,
  pipelineType: 'application/json',
  cursorType: 'text/plain',
  decodePipeline: (body) => decode(pipelineBody, parseJson(body)),
  decodeCursor: (body) => decode(cursorBody, parseJson(body)),
  decodeMessage: (message) => decode(clientMessage, parseJson(message)),
  pipeline: pipelineJson,
  cursorStart: (baton, lines) => `{"baton":"${baton}","base_url":null}\n${lines}`,
  cursorEntries: (lines) => lines,
  helloResult: (error) =>
    error ? `{"type":"hello_error","error":${errorJson(error)}}` : '{"type":"hello_ok"}',
  response: (requestId, result) =>
    typeof result === 'string'
      ? `{"type":"response_ok","request_id":${requestId},"response":${result}}`
      : `{"type":"response_error","request_id":${requestId},"error":${errorJson(result)}}`,
}

/** Loaded on first use: few clients speak it. */
export async function protobufCodec(): Promise<Codec> {
  return (await import('./protobuf/codec.ts')).codec
}
