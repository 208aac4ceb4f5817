import { afterAll, beforeAll, expect, test } from 'bun:test'
import { join } from 'node:path'
import { chromium } from 'playwright-core'
import { chromiumPath } from '../../scripts/rig/install.ts'
import { int, query, run } from '../support/hrana.ts'
import { OPERATORS, PASSWORD } from '../support/operators.ts'
import { rebuilds } from '../support/replicas.ts'
import { Rig, until } from '../support/rig.ts'

const rig = new Rig('all')
const MARKUP = '<img src=x onerror=alert(1)>'
let browser
let origin
let nodes

beforeAll(async () => {
  const redis = await rig.redis()
  origin = await rig.sqld()
  await run(
    origin,
    "CREATE TABLE cities (id INTEGER PRIMARY KEY, name TEXT); INSERT INTO cities VALUES (1, 'Lisbon'), (2, 'Osaka')",
  )
  const link = await rig.relay(origin, 30)
  nodes = await Promise.all(
    ['ams', 'gru', 'syd'].map((REGION) =>
      rig.node(link, { ...OPERATORS, REGION, REDIS_CONNECTION_STRING: redis.url }),
    ),
  )
  browser = await chromium.launch({
    executablePath: chromiumPath(),
    args: ['--disable-background-networking', '--disable-gpu'],
  })
})
afterAll(() => browser?.close())

/** Logs in by keyboard alone. `SCREENSHOTS` names a folder for pictures. */
async function open(name, options = {}) {
  const page = await (
    await browser.newContext({ viewport: { width: 1180, height: 940 }, ...options })
  ).newPage()
  const trouble = []
  page.on('pageerror', (error) => trouble.push(error.message))
  page.on(
    'console',
    (message) => /Content Security/.test(message.text()) && trouble.push(message.text()),
  )
  page.on(
    'request',
    (request) => !request.url().startsWith(nodes[0].url) && trouble.push(request.url()),
  )
  page.on('dialog', (dialog) =>
    dialog.type() === 'confirm' ? dialog.accept() : trouble.push(dialog.message()),
  )
  await page.goto(`${nodes[0].url}/console`)
  await page.waitForSelector('#login input:focus')
  await page.keyboard.type(name)
  await page.keyboard.press('Tab')
  await page.keyboard.type(`${PASSWORD}\n`)
  await page.waitForSelector('#fleet table')
  const shows = (selector, text) =>
    until(`${text} in ${selector}`, async () => (await page.textContent(selector)).includes(text))
  const runSql = async (sql) => {
    await page.fill('textarea', sql)
    await page.keyboard.press('Control+Enter')
  }
  const picture = (file) =>
    process.env.SCREENSHOTS && page.screenshot({ path: join(process.env.SCREENSHOTS, file) })
  return { page, trouble, shows, runSql, picture }
}

test('it shows the fleet, live charts, statements without their literals, and runs SQL', async () => {
  const { page, trouble, shows, runSql, picture } = await open('root')
  const deadline = performance.now() + (process.env.SCREENSHOTS ? 40_000 : 2500)
  for (let n = 0; performance.now() < deadline; n++) {
    await Promise.all(
      nodes.map((node) =>
        query(node, 'SELECT name FROM cities WHERE id = ?', { args: [int(n % 3)] }),
      ),
    )
    if (n % 100 === 0) await query(nodes[0], `UPDATE cities SET name = 'secret ${n}' WHERE id = 3`)
    await Bun.sleep(10)
  }
  for (const region of ['ams', 'gru', 'syd']) await shows('#fleet', region)
  await shows('#frequent', 'UPDATE cities SET name = ? WHERE id = ?')
  await shows('#frequent', 'write ×')
  await shows('#audit', 'update ×1')
  await until(
    'a rate',
    async () => Number((await page.textContent('#charts strong')).replace(',', '')) > 0,
  )
  await runSql('SELECT * FROM cities')
  await shows('#results', 'Osaka')
  expect(await page.textContent('#ran')).toMatch(/^local, [\d.]+ ms$/)
  expect([(await page.textContent('main')).includes('secret'), trouble]).toEqual([false, []])
  await page.evaluate(() => scrollTo(0, 0))
  await picture('console.png')
}, 120_000)

test('database text stays text', async () => {
  const { page, trouble, shows, runSql } = await open('root')
  await runSql(`SELECT '${MARKUP}' AS "${MARKUP}"; SELECT * FROM "${MARKUP}"`)
  for (const selector of ['#results td', '#results th', '#results [role=alert]', '#frequent'])
    await shows(selector, MARKUP)
  expect([await page.locator('img').count(), trouble]).toEqual([0, []])
})

test('sync and rebuild work by keyboard, and the focus outlasts a refresh', async () => {
  const { page, shows } = await open('root')
  const focused = () => page.evaluate(() => document.activeElement.ariaLabel)
  await until('the button', () =>
    page.keyboard.press('Tab').then(async () => (await focused()) === 'Sync now default'),
  )
  await run(origin, "INSERT INTO cities VALUES (4, 'Quito')")
  await page.keyboard.press('Enter')
  await shows('#notice', 'Synced default')
  expect((await query(nodes[0], 'SELECT count(*) FROM cities')).value).toBe(3)
  await page.waitForResponse(/logins/)
  await page.keyboard.press('Tab')
  await page.keyboard.press('Enter')
  await until('the rebuild', () => rebuilds(nodes[0]).length === 1)
})

test('a login is renewed when its access token is gone, and ends on logging out', async () => {
  const { page, shows, runSql } = await open('root')
  await page.context().clearCookies({ name: '__Host-nearside_access' })
  await runSql('SELECT 6 * 7')
  await shows('#results', '42')
  await page.click('#logout')
  await page.waitForSelector('#login input:focus')
})

test('a viewer on a phone in the dark: it fits, and has no way to change anything', async () => {
  const { page, shows, runSql, picture } = await open('guest', {
    viewport: { width: 360, height: 1300 },
    colorScheme: 'dark',
  })
  await runSql('DELETE FROM cities')
  await shows('#results', 'may only read')
  const look = await page.evaluate(() => [
    document.documentElement.scrollWidth,
    getComputedStyle(document.body).backgroundColor,
  ])
  expect([...look, await page.getByText(/Sync now|Rebuild/).count()]).toEqual([
    360,
    'rgb(17, 20, 24)',
    0,
  ])
  await page.evaluate(() => scrollTo(0, 0))
  await picture('phone.png')
})
