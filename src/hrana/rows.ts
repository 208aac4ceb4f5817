/**
 * Rows as a reader wrote them: JSON in UTF-8. They may be on loan from memory that the reader will write
 * again, so their bytes are only ever handed out for the moment.
 */
export class Rows {
  readonly length: number
  #bytes: Uint8Array | undefined
  #isLent: boolean

  constructor(bytes: Uint8Array, isLent = false) {
    this.length = bytes.length
    this.#bytes = bytes
    this.#isLent = isLent
  }

  /** The bytes, to be copied or sent before anything is awaited. Rows on loan give them once. */
  take(): Uint8Array {
    const bytes = this.#held()
    if (this.#isLent) this.#bytes = undefined
    return bytes
  }

  /** The bytes, for as long as they are needed. */
  keep(): Uint8Array {
    this.endLoan()
    return this.#held()
  }

  copy(): Rows {
    return new Rows(new Uint8Array(this.#held()))
  }

  /** Ends a loan. Rows that have not been taken yet are copied. */
  endLoan(): void {
    if (this.#isLent) this.#bytes &&= new Uint8Array(this.#bytes)
    this.#isLent = false
  }

  #held(): Uint8Array {
    if (!this.#bytes) throw new Error('These rows have been sent already')
    return this.#bytes
  }
}
