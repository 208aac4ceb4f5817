export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`
}

/** `schema.table`, with each part quoted on its own, as geni and Grow read a dot. */
export function quotePath(path: string): string {
  return path.split('.').map(quoteName).join('.')
}
