import type { InlineStmt, Value } from '../hrana/types.ts'
import type { Cell } from './engine.ts'
import { StatementError } from './failure.ts'

/** The arguments by position, matched as sqld matches them. The addon would let mistakes pass. */
export function bind(parameters: (string | null)[], { args, named_args }: InlineStmt): Cell[] {
  if (args.length > 0 && named_args.length > 0) {
    throw new StatementError(
      'ARGS_BOTH_POSITIONAL_AND_NAMED',
      'Specifying both positional and named arguments is not supported',
    )
  }
  const named = named_args.length > 0 ? new Map(named_args.map((a) => [a.name, a.value])) : null
  const given = named?.size ?? args.length
  if (given > parameters.length) {
    throw mismatch(`too many parameters, expected ${parameters.length} found ${given}`)
  }
  return parameters.map((name, index) => {
    const value =
      name === null || name[0] === '?'
        ? args[index]
        : (named?.get(name) ?? named?.get(name.slice(1)))
    if (!value) throw mismatch(`value for parameter ${name ?? index + 1} not found`)
    return toCell(value)
  })
}

export function sizeOfArguments({ args, named_args }: InlineStmt): number {
  let size = 0
  for (const value of args) size += sizeOf(value)
  for (const { value } of named_args) size += sizeOf(value)
  return size
}

function sizeOf(value: Value): number {
  return value.type === 'text'
    ? value.value.length
    : value.type === 'blob'
      ? value.base64.length
      : 0
}

function mismatch(detail: string): StatementError {
  return new StatementError('ARGS_INVALID', `Arguments do not match SQL parameters: ${detail}`)
}

function toCell(value: Value): Cell {
  switch (value.type) {
    case 'null':
      return null
    case 'integer':
      return BigInt(value.value)
    case 'float':
    case 'text':
      return value.value
    case 'blob':
      return Buffer.from(value.base64, 'base64')
  }
}
