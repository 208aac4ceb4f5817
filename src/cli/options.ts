import type { Command } from 'commander'

/** Adds the flags that name the node or origin that a command talks to. */
export function withTarget(command: Command): Command {
  return command
    .option('--url <url>', 'the node or origin to use')
    .option('--token <token>', 'its token')
}

/** The parser for a flag that may be given several times. */
export function repeatable(value: string, earlier: string[] = []): string[] {
  return [...earlier, value]
}
