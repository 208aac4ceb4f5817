/** Something that a user does in an application. It throws if the outcome is wrong. */
export interface Action {
  name: string
  run(): Promise<void>
}

export function expectThat(holds: unknown, what: string): void {
  if (!holds) throw new Error(`The application went wrong: ${what}`)
}
