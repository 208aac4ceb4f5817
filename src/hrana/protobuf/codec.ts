import protobuf from 'protobufjs/light'
import type { Codec } from '../codec.ts'
import { INFINITY_JSON } from '../encode.ts'
import type { BatchResult, CursorEntry, HranaError, StmtResult, Value } from '../types.ts'
import { decodeCursor, decodeMessage, decodePipeline } from './decode.ts'
import { type MessageName, messageType } from './schema.ts'
import { weigh } from './weigh.ts'

interface Response {
  type: string
  result?: unknown
  entries?: CursorEntry[]
}

const TYPE = 'application/x-protobuf'
const FLOAT = '"type":"float","value":'

function encode(name: MessageName, message: object): Uint8Array {
  return messageType(name).encode(message).finish()
}

/**
 * Parses a result's JSON, keeping the signs of infinities. Quotes inside a JSON string are escaped,
 * so only a float's own text can match.
 */
function parse<T>(json: string): T {
  return JSON.parse(
    json
      .replaceAll(FLOAT + INFINITY_JSON.positive, `${FLOAT}1e999`)
      .replaceAll(FLOAT + INFINITY_JSON.negative, `${FLOAT}-1e999`),
  )
}

function value(cell: Value): object {
  switch (cell.type) {
    case 'null':
      return { null: {} }
    case 'integer':
      return { integer: cell.value }
    case 'float':
      // The origin's JSON does not say which infinity it had.
      return { float: cell.value ?? Number.NaN }
    case 'text':
      return { text: Buffer.from(cell.value) }
    case 'blob':
      return { blob: Buffer.from(cell.base64, 'base64') }
  }
}

const row = (cells: Value[]): object => ({ values: cells.map(value) })
const error = ({ message, code }: HranaError): object => ({ message, code })
const stmtResult = (result: StmtResult): object => ({ ...result, rows: result.rows.map(row) })

function byStep<T>(items: (T | null)[], convert: (item: T) => object): object[] {
  return items.flatMap((item, key) => (item ? [{ key, value: convert(item) }] : []))
}

function entry(each: CursorEntry): object {
  if (each.type === 'row') return { row: row(each.row) }
  return each.type === 'error' ? { error: each.error } : { [each.type]: each }
}

function response(json: string): object {
  const parsed = parse<Response>(json)
  if (parsed.type === 'execute')
    return { execute: { result: stmtResult(parsed.result as StmtResult) } }
  if (parsed.type !== 'batch')
    return { [parsed.type]: { ...parsed, entries: parsed.entries?.map(entry) } }
  const result = parsed.result as BatchResult
  const step_results = byStep(result.step_results, stmtResult)
  return {
    batch: { result: { ...result, step_results, step_errors: byStep(result.step_errors, error) } },
  }
}

function delimitedEntries(lines: string, writer: protobuf.Writer): Uint8Array {
  for (const line of lines.split('\n')) {
    if (line) writer.bytes(encode('Entry', entry(parse(line))))
  }
  return writer.finish()
}

export const codec: Codec = {
  isBinary: true,
  pipelineType: TYPE,
  cursorType: TYPE,
  weigh: (kind, message, most) => weigh(kind, message as Uint8Array, most),
  decodePipeline,
  decodeCursor,
  decodeMessage: (message) => decodeMessage(message as Uint8Array),
  pipeline: (baton, results) =>
    encode('PipelineReply', {
      baton,
      results: results.map((each) =>
        typeof each === 'string' ? { ok: response(each) } : { error: error(each) },
      ),
    }),
  cursorStart: (baton, lines) =>
    delimitedEntries(lines, protobuf.Writer.create().bytes(encode('CursorReply', { baton }))),
  cursorEntries: (lines) => delimitedEntries(lines, protobuf.Writer.create()),
  helloResult: (failure) =>
    encode(
      'ServerMessage',
      failure ? { hello_error: { error: error(failure) } } : { hello_ok: {} },
    ),
  response: (request_id, result) =>
    encode(
      'ServerMessage',
      typeof result === 'string'
        ? { response_ok: { request_id, ...response(result) } }
        : { response_error: { request_id, error: error(result) } },
    ),
}
