import { ACCOUNTS, type History, OPENING_BALANCE, type Read, type Write } from './history.ts'

export type Anomaly =
  | 'lost write'
  | 'doubled write'
  | 'refused write that happened'
  | 'torn read'
  | 'read of a write that never happened'
  | 'missed write of its node'
  | 'missed own write'
  | 'bookmarked read went back'

export interface Violation {
  anomaly: Anomaly
  event: Write | Read
}

/** Every broken promise in a history. */
export function check({ events, ledger }: History): Violation[] {
  const violations: Violation[] = []
  const entries = Map.groupBy(ledger, String)
  const timesMade = (client: number, sequence: number): number =>
    entries.get(`${client},${sequence}`)?.length ?? 0
  /** For each node, and for each client, the last sequence acknowledged by client. */
  const onNode = new Map<number, Map<number, number>>()
  const own = new Map<number, number>()
  const lastVersion = new Map<number, number>()

  // A read must see what was acknowledged before it began.
  const moment = (event: Write | Read): number =>
    event.type === 'write' ? event.ended : event.began
  for (const event of events.toSorted((a, b) => moment(a) - moment(b))) {
    const report = (anomaly: Anomaly, broken: boolean): void => {
      if (broken) violations.push({ anomaly, event })
    }
    const { client, node } = event
    const acknowledged = onNode.getOrInsert(node, new Map())
    if (event.type === 'write') {
      const times = timesMade(client, event.sequence)
      report('doubled write', times > 1)
      report('lost write', event.outcome === 'acknowledged' && times === 0)
      report('refused write that happened', event.outcome === 'refused' && times > 0)
      if (event.outcome !== 'acknowledged') continue
      acknowledged.set(client, event.sequence)
      own.set(client, event.sequence)
      continue
    }
    const { balances, implied, registers, version } = event
    const total = balances?.reduce((sum, balance) => sum + balance, 0)
    const misses = (writer: number, sequence = 0): boolean => (registers[writer] ?? 0) < sequence
    report(
      'torn read',
      total !== undefined &&
        (total !== ACCOUNTS * OPENING_BALANCE || String(balances) !== String(implied)),
    )
    report(
      'read of a write that never happened',
      registers.some((sequence, writer) => sequence > 0 && timesMade(writer, sequence) === 0),
    )
    report(
      'missed write of its node',
      acknowledged.entries().some((entry) => misses(...entry)),
    )
    if (!event.bookmarked) continue
    report('missed own write', misses(client, own.get(client)))
    if (version === undefined) continue
    report('bookmarked read went back', version < (lastVersion.get(client) ?? 0))
    lastVersion.set(client, version)
  }
  return violations
}
