const BAR = 24
const REDRAW_MS = { terminal: 100, log: 2000 }

/** A bar that is redrawn at a terminal, and a line now and then elsewhere. */
export class Progress {
  #shownAt = 0
  readonly #isTerminal = process.stderr.isTTY === true

  show(label: string, done: number, total: number): void {
    const now = Date.now()
    if (done >= total || now - this.#shownAt < REDRAW_MS[this.#isTerminal ? 'terminal' : 'log'])
      return
    this.#shownAt = now
    const count = `${label}: ${done.toLocaleString('en-US')} of ${total.toLocaleString('en-US')}`
    const bar = '#'.repeat(Math.floor((done / total) * BAR)).padEnd(BAR, '.')
    process.stderr.write(this.#isTerminal ? `\r\x1b[K[${bar}] ${count}` : `${count}\n`)
  }

  /** Erases the bar. Call before anything else is printed. */
  clear(): void {
    if (!this.#isTerminal) return
    process.stderr.write('\r\x1b[K')
    this.#shownAt = 0
  }
}
