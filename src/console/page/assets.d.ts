/** The console's files, by their path under `/console`. */
export const ASSETS: Record<string, { type: string; body: string }>
