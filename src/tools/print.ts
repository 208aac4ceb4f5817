/**
 * Writes to standard output. Resolves when a pipe has taken it all, so that the process can end
 * without cutting it short.
 */
export function print(data: string | Uint8Array): Promise<void> {
  return new Promise((resolve) => process.stdout.write(data, () => resolve()))
}
