import { call, LoggedOut } from './api.js'
import { charts } from './charts.js'
import { element, find, show } from './dom.js'
import {
  auditView,
  databasesView,
  fleetView,
  loginsView,
  milliseconds,
  mismatchesView,
  resultsView,
  statementsView,
} from './views.js'

/** @import { Action, AuditEntry, Login, SqlAnswer, Status } from './types.d.ts' */

const REFRESH_MS = 2000
const UNREACHABLE = 'The node does not answer. Trying again.'

const loginForm = /** @type {HTMLFormElement} */ (find('#login'))
const sqlForm = /** @type {HTMLFormElement} */ (find('#sql'))
const notice = find('#notice')

/** @type {(loggedIn: boolean) => void} */
function setLoggedIn(loggedIn) {
  const arriving = !loggedIn && loginForm.hidden
  find('main').hidden = find('#you').hidden = !loggedIn
  loginForm.hidden = loggedIn
  if (arriving) find('#login input').focus()
}

/** @type {(error: unknown) => string} */
function explain(error) {
  if (error instanceof LoggedOut) setLoggedIn(false)
  return error instanceof TypeError ? UNREACHABLE : /** @type {Error} */ (error).message
}

/** @type {Action} */
function action(label, about, request) {
  const button = Object.assign(element('button', '', label), { ariaLabel: `${label} ${about}` })
  button.addEventListener('click', async () => {
    notice.textContent = await request().catch(explain)
    await refresh()
  })
  return button
}

/** @returns {Promise<void>} */
async function refresh() {
  try {
    /** @type {Status} */
    const status = await call('GET', 'status')
    /** @type {[{ entries: AuditEntry[] }, { logins: Login[] }]} */
    const [{ entries }, { logins }] = await Promise.all([
      call('GET', 'audit'),
      call('GET', 'logins'),
    ])
    if (notice.textContent === UNREACHABLE) notice.textContent = ''
    find('#who').textContent = `${status.you.name.replace('operator:', '')}, ${status.you.role}`
    show('#fleet', ...fleetView(status, action))
    show('#charts', ...charts(status.traffic))
    show('#databases', ...databasesView(status, action))
    show('#names', ...status.databases.map(({ name }) => new Option(name)))
    show('#frequent', statementsView('Most frequent statements', status.statements.frequent))
    show('#slowest', statementsView('Slowest statements', status.statements.slowest))
    show('#mismatches', ...mismatchesView(status))
    show('#audit', auditView(entries))
    show('#logins', loginsView(logins, action))
    find('#sql input').setAttribute('placeholder', status.databases[0]?.name ?? '')
    setLoggedIn(true)
  } catch (error) {
    notice.textContent = explain(error)
  }
}

loginForm.addEventListener('submit', async (event) => {
  event.preventDefault()
  const problem = find('#login-error')
  try {
    await call('POST', 'login', Object.fromEntries(new FormData(loginForm)))
    loginForm.reset()
    await refresh()
    problem.textContent = loginForm.hidden
      ? ''
      : 'The browser did not keep the login. Use HTTPS, or localhost.'
  } catch (error) {
    problem.textContent = explain(error)
  }
})

find('#logout').addEventListener('click', async () => {
  await call('POST', 'logout').catch(explain)
  location.reload()
})

sqlForm.addEventListener('keydown', (event) => {
  if (event.key === 'Enter' && (event.ctrlKey || event.metaKey)) sqlForm.requestSubmit()
})

sqlForm.addEventListener('submit', async (event) => {
  event.preventDefault()
  const form = new FormData(sqlForm)
  const database =
    form.get('database') || find('#sql input').getAttribute('placeholder') || undefined
  const [ran, results] = [find('#ran'), find('#results')]
  ran.textContent = 'Running…'
  try {
    /** @type {SqlAnswer} */
    const answer = await call('POST', 'sql', { sql: form.get('sql'), database })
    ran.textContent = `${answer.route}${answer.reason ? ` (${answer.reason})` : ''}, ${milliseconds(answer.ms)}`
    results.replaceChildren(...resultsView(answer))
  } catch (error) {
    ran.textContent = ''
    results.replaceChildren(
      ...resultsView({ route: '', reason: null, ms: 0, results: [], error: explain(error) }),
    )
  }
})

for (await refresh(); ; ) {
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS))
  if (loginForm.hidden && !document.hidden) await refresh()
}
