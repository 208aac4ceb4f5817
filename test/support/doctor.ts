import { nearside, TOKEN, tempFolder } from './rig.ts'

/** Many deep runs at once would starve each other as they start. */
const STARTS_APART_MS = 700
let lastStart = Promise.resolve()

/** Runs the doctor with --json. `checks` has the last finding of each name. */
export async function doctor(origin, args = [], env = {}, cwd = tempFolder()) {
  if (args.length > 0) {
    const turn = lastStart
    lastStart = turn.then(() => Bun.sleep(STARTS_APART_MS))
    await turn
  }
  const settings = {
    PROXY_AUTH_TOKEN: TOKEN,
    TURSO_DATABASE_URL: origin.url,
    TURSO_AUTH_TOKEN: origin.token,
  }
  const { code, out, err } = await nearside(['doctor', '--json', ...args], {
    cwd,
    env: { ...settings, ...env },
  })
  if (!out.startsWith('{')) throw new Error(out + err)
  const all = JSON.parse(out).checks
  return {
    code,
    out,
    checks: Object.fromEntries(all.map((each) => [each.check, each])),
    failed: all.filter(({ status }) => status === 'fail').map(({ check }) => check),
  }
}
