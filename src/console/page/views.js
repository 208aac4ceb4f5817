import { call } from './api.js'
import { element, table } from './dom.js'

/** @import { Action, AuditEntry, Database, Login, SqlAnswer, Statement, Status, Value } from './types.d.ts' */

const DATABASES_SHOWN = 200

/** @type {(ms: number | null) => string} */
export const milliseconds = (ms) =>
  ms === null ? '–' : `${ms < 10 ? ms.toFixed(2) : Math.round(ms)} ms`
/** @type {(seconds: number | null) => string} */
const age = (seconds) =>
  seconds === null
    ? '–'
    : seconds < 120
      ? `${seconds.toFixed(1)} s`
      : `${Math.round(seconds / 60)} min`
/** @type {(bytes: number) => string} */
const size = (bytes) =>
  bytes < 1e6 ? `${Math.round(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`
/** @type {(good: boolean, text: string) => HTMLElement} */
const state = (good, text) => element('span', good ? 'good' : 'bad', `${good ? '●' : '▲'} ${text}`)
/** @type {(error: string | null) => HTMLElement | string} */
const problem = (error) => (error ? element('span', 'wrap bad', error) : '–')
/** @type {(counts: Record<string, number>) => string} */
const tally = (counts) =>
  Object.entries(counts)
    .map(([name, count]) => `${name} ×${count.toLocaleString()}`)
    .join(', ')
/** @type {(time: string | number) => string} */
const moment = (time) => new Date(time).toLocaleString()

/** @type {(action: Action, database: string | undefined, node: string | undefined, about: string) => HTMLElement} */
function rebuildButton(action, database, node, about) {
  return action('Rebuild', about, async () => {
    if (
      !confirm(
        `Delete the replica of ${about} and download it again? Reads go to the origin meanwhile.`,
      )
    )
      return ''
    await call('POST', 'rebuild', { database, node })
    return `Rebuilding ${about}`
  })
}

/** @type {(status: Status, action: Action) => HTMLElement[]} */
export function fleetView({ fleet, redis, redisProblems, you, databases }, action) {
  const only = databases.length === 1 && you.role === 'admin' ? databases[0]?.name : undefined
  const rows = fleet.map((node, index) => [
    element('strong', '', node.region, element('span', 'quiet', index === 0 ? ' (this node)' : '')),
    state(
      node.local && !node.silent,
      node.silent ? 'Silent' : node.local ? 'Local reads' : 'Reads at origin',
    ),
    age(node.age),
    node.position ?? '–',
    Math.round(node.requestsPerSecond).toLocaleString(),
    milliseconds(node.meanMs),
    node.version,
    problem(node.lastError),
    only && index > 0
      ? rebuildButton(action, only, node.id, `${only} in ${node.region} (${node.id})`)
      : '',
  ])
  const nodes = table(
    'Nodes',
    ['Region', 'State', 'Age', 'Position', 'Requests/s', 'Latency', 'Version', 'Last error', ''],
    rows,
  )
  if (redis) return [nodes]
  return [
    nodes,
    element(
      'p',
      redis === null ? 'quiet' : 'bad',
      redis === null
        ? 'Redis is not set, so only this node shows.'
        : `Redis is in trouble. ${redisProblems.join(' ')}`,
    ),
  ]
}

/** @type {(database: Database) => string} */
function databaseState({ local, obstacle, syncing }) {
  if (local) return 'Local reads'
  return syncing === null ? `Reads at origin (${obstacle})` : `Syncing, ${size(syncing)} so far`
}

/** @type {(status: Status, action: Action) => HTMLElement[]} */
export function databasesView({ databases, closedDatabases, you }, action) {
  /** @type {(database: string) => HTMLElement} */
  const buttons = (database) => {
    const sync = action('Sync now', database, async () => {
      /** @type {{ databases: { synced: boolean }[] }} */
      const answer = await call('POST', 'sync', { database })
      return answer.databases[0]?.synced ? `Synced ${database}` : `${database} has not synced yet`
    })
    return element('span', '', sync, ' ', rebuildButton(action, database, undefined, database))
  }
  const troubledFirst = databases.toSorted((a, b) => Number(a.local) - Number(b.local))
  const rows = troubledFirst
    .slice(0, DATABASES_SHOWN)
    .map((each) => [
      element('strong', '', each.name),
      state(each.local, databaseState(each)),
      age(each.age),
      each.position ?? '–',
      size(each.bytes),
      size(each.walBytes),
      problem(each.lastError),
      you.role === 'admin' ? buttons(each.name) : '',
    ])
  const list = table(
    'Databases',
    ['Name', 'State', 'Age', 'Position', 'Size', 'WAL', 'Last error', ''],
    rows,
  )
  const unlisted = closedDatabases + databases.length - rows.length
  return unlisted > 0 ? [list, element('p', 'quiet', `${unlisted} more are on disk.`)] : [list]
}

/** @type {(label: string, statements: Statement[]) => HTMLElement} */
export function statementsView(label, statements) {
  const rows = statements.map(({ shape, count, totalMs, mostMs, reasons }) => [
    element('code', 'wrap', shape),
    count.toLocaleString(),
    milliseconds(totalMs / count),
    milliseconds(mostMs),
    tally(reasons) || 'never',
  ])
  return table(label, ['Statement', 'Count', 'Mean', 'Slowest', 'Went to the origin'], rows)
}

/** @type {(status: Status) => HTMLElement[]} */
export function mismatchesView({ verification: { share, verified, found } }) {
  const rows = found.map(({ database, id, shape, at, fault }) => [
    element('code', 'wrap bad', shape),
    database,
    fault,
    moment(at),
    id,
  ])
  const summary =
    share > 0
      ? `${verified.toLocaleString()} reads have been compared with the origin.`
      : 'Set NEARSIDE_VERIFY_READS to compare reads with the origin.'
  return [
    element('p', 'quiet', summary),
    table('Mismatches', ['Statement', 'Database', 'At fault', 'Found', 'In the log'], rows),
  ]
}

/** @type {(entries: AuditEntry[]) => HTMLElement} */
export function auditView(entries) {
  const rows = entries.map(({ time, event, caller, chain, database, address, ...detail }) => [
    moment(time),
    element('span', event === 'refusal' ? 'bad' : '', event),
    [caller ?? '–', ...chain.toReversed()].join(' → '),
    database ?? '–',
    address ?? '–',
    detail.code ??
      (detail.action && `${detail.action}: ${detail.outcome}`) ??
      detail.path ??
      detail.id ??
      tally(detail.statements ?? {}),
  ])
  return table('Audit trail', ['Time', 'Event', 'Caller', 'Database', 'Address', 'Detail'], rows)
}

/** @type {(logins: Login[], action: Action) => HTMLElement} */
export function loginsView(logins, action) {
  const rows = logins.map(({ id, account, address, browser, usedAt, current }) => [
    current ? `${account} (this one)` : account,
    address,
    element('span', 'wrap', browser),
    moment(usedAt),
    action('Revoke', `${account}'s login ${id.slice(0, 8)}`, () =>
      call('DELETE', `logins/${id}`).then(() => 'Revoked'),
    ),
  ])
  return table('Logins', ['Account', 'Address', 'Browser', 'Last used', ''], rows)
}

/** @type {(cell: Value) => HTMLElement} */
function valueView({ type, value, base64 = '' }) {
  if (type === 'null') return element('span', 'quiet', 'NULL')
  if (type === 'blob')
    return element('span', 'quiet', `${Math.floor((base64.length * 3) / 4)} bytes`)
  return element('code', String(value).length > 40 ? 'wrap' : '', String(value ?? 'infinite'))
}

/** @type {(answer: SqlAnswer) => HTMLElement[]} */
export function resultsView({ results, error }) {
  const parts = results.flatMap(({ columns, rows, rowCount, changed }, index) => {
    if (columns.length === 0) return [element('p', 'quiet', `${changed} changed`)]
    const summary = `${rowCount} ${rowCount === 1 ? 'row' : 'rows'}${rowCount > rows.length ? `, the first ${rows.length} shown` : ''}`
    const grid = table(
      `Result ${index + 1}`,
      columns,
      rows.map((row) => row.map(valueView)),
    )
    return [...(rows.length > 0 ? [grid] : []), element('p', 'quiet', summary)]
  })
  return error
    ? [...parts, Object.assign(element('p', 'wrap bad', error), { role: 'alert' })]
    : parts
}
