/** A cursor's entries, as lines of JSON. A failure after the first ones comes as an `error` entry. */
export interface Entries {
  first: string
  rest?: MoreEntries
}

/** Take it to its end, or stop it. */
export interface MoreEntries {
  /** Undefined at the end. Never rejects. */
  next(): Promise<string | undefined>
  /** Resolves when the stream can be used again. */
  stop(): Promise<void>
}
