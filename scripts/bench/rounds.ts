export function percentile(values: number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b)
  return sorted[Math.min(Math.floor(sorted.length * share), sorted.length - 1)] ?? Number.NaN
}

export const median = (values: number[]): number => percentile(values, 0.5)

/** Takes turns, so that a change in the machine's speed falls on all alike. Gives each one's median. */
export async function interleaved<Name extends string>(
  rounds: number,
  contenders: Record<Name, () => Promise<number>>,
): Promise<Record<Name, number>> {
  const names = Object.keys(contenders) as Name[]
  const figures = names.map((): number[] => [])
  for (let round = 0; round < rounds; round++) {
    for (const [at, name] of names.entries()) figures[at]?.push(await contenders[name]())
  }
  const medians = names.map((name, at) => [name, median(figures[at] ?? [])])
  return Object.fromEntries(medians) as Record<Name, number>
}
