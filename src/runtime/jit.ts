/** JavaScriptCore's options for the front. Its defaults suit a web page, and make a server's memory creep up. */
const OPTIONS = {
  // Keeps compiled code for about a day, as 5,760 periods of 15 s. By default some 250 functions
  // are dropped and compiled again every minute, which fragments the allocator's pages.
  BUN_JSC_codeBlockAgingLeaseMultiplier: '5760',
  // Four times the usual count of calls before the last tier, whose code is large. A function that
  // runs a few times a second gains nothing from it.
  BUN_JSC_thresholdForFTLOptimizeAfterWarmUp: '256000',
}

/**
 * Replaces this process with one that has the options, unless it has them. Bun takes them only from the
 * environment that a process starts with.
 */
export function restartWithJitOptions(): void {
  const { env, execPath, execArgv, argv, argv0 } = process
  if (process.platform !== 'linux' || Object.keys(OPTIONS).every((name) => name in env)) return
  const args = Bun.isStandaloneExecutable ? argv.slice(2) : [...execArgv, ...argv.slice(1)]
  process.execve?.(execPath, [argv0, ...args], { ...OPTIONS, ...env })
}
