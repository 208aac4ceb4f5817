import protobuf from 'protobufjs/light'

/**
 * Builds protobuf types from a short notation, and gives the function that looks one up. A message is
 * its fields as `name:type`, in the order of their numbers. `[]` marks a repeated field, and `-` a
 * number that is not used.
 */
export function defineMessages<Name extends string>(
  messages: Record<Name, string>,
): (name: Name) => protobuf.Type {
  // In proto2 every field keeps whether it was set, even to zero.
  const nested = Object.entries<string>(messages).map(([name, list]) => [
    name,
    { edition: 'proto2', fields: fieldsOf(list) },
  ])
  const root = protobuf.Root.fromJSON({ nested: Object.fromEntries(nested) })
  const types = new Map(Object.keys(messages).map((name) => [name, root.lookupType(name)]))
  return (name) => types.get(name) as protobuf.Type
}

function fieldsOf(list: string): Record<string, protobuf.IField> {
  const fields: Record<string, protobuf.IField> = {}
  for (const [index, field] of list.split(/\s+/).entries()) {
    const [, name, type, repeated] = /^(\w+):(\w+)(\[\])?$/.exec(field) ?? []
    if (name && type) fields[name] = { id: index + 1, type, ...(repeated && { rule: 'repeated' }) }
  }
  return fields
}
