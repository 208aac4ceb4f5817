import { beforeAll, expect, test } from 'bun:test'
import { int, query, run, series } from '../support/hrana.ts'
import { OPERATORS, visitor } from '../support/operators.ts'
import { rebuilds } from '../support/replicas.ts'
import { clientOf, metricOf, Rig, until } from '../support/rig.ts'
import { operating, useBrowser } from './browser.ts'

const rig = new Rig('all')
const openAt = useBrowser()
const open = (path = '', name = 'root', options = {}) =>
  openAt(`${nodes[0].url}/console${path}`, name, options)
const MARKUP = '<img src=x onerror=alert(1)>'
const PHONE = { viewport: { width: 360, height: 800 }, colorScheme: 'dark' }
const counter = async (server) => (await query(server, 'SELECT n FROM counter')).value
let origin
let shop
let nodes

beforeAll(async () => {
  let redis
  ;[redis, origin, shop] = await Promise.all([rig.redis(), rig.sqld(), rig.sqld()])
  for (const server of [origin, shop])
    await run(server, 'CREATE TABLE counter (n); INSERT INTO counter VALUES (0)')
  await run(
    origin,
    `CREATE TABLE cities (id INTEGER PRIMARY KEY, name TEXT); INSERT INTO cities VALUES (1, 'Lisbon'), (2, 'Osaka'); CREATE UNIQUE INDEX by_name ON cities (name);
     CREATE TABLE "odd ""name'" (n, "=x"); INSERT INTO "odd ""name'" ${series(120, "x * 1.0, CASE x WHEN 1 THEN '=1+1' WHEN 3 THEN '+44 20 7946' ELSE 'é,' || x END")};
     CREATE TABLE wide (a, b, c, d, e, f, g, h, i, j); INSERT INTO wide ${series(50_000, "x, 'row ' || x, x, x, x, x, x, x, x, 0.5")};
     CREATE TABLE stored (v); INSERT INTO stored VALUES ('  pad '), (9e999), (-9e999), (x'00ff'), (CAST(x'61ff62' AS TEXT)), ('NULL'), (NULL), ('a' || char(0) || 'b'), (printf('%.500c', 'z') || 'end'), (zeroblob(100))`,
  )
  const link = await rig.relay(origin, 60)
  const regions = process.env.SCREENSHOTS ? ['ams', 'ams', 'syd'] : ['ams', 'ams']
  nodes = await Promise.all(
    regions.map((REGION) =>
      rig.node(link, {
        ...OPERATORS,
        REGION,
        NEARSIDE_FRESH_WITHIN: process.env.SCREENSHOTS ? undefined : 'off',
        NEARSIDE_SYNC_BUDGET: '1GB',
        NEARSIDE_MAX_RESPONSE_BYTES: '1000000',
        NEARSIDE_DATABASES: JSON.stringify({ shop: { url: shop.url, token: shop.token } }),
        REDIS_CONNECTION_STRING: redis.url,
      }),
    ),
  )
}, 120_000)

test('the first screen has health, savings, the bill, neighbours, and the cause of each trip', async () => {
  const { page, text, shows, picture } = await open()
  const client = clientOf(nodes[0])
  const deadline = performance.now() + (process.env.SCREENSHOTS ? 120_000 : 0)
  const hasSaved = async () => (await metricOf(nodes[0], 'transaction_local_requests_total')) > 0
  for (let n = 0; performance.now() < deadline || !(await hasSaved()); n++) {
    const read = (node) => query(node, 'SELECT name FROM cities WHERE id = ?', { args: [int(n)] })
    await Promise.all(nodes.map(read))
    await Bun.sleep(10)
    if (process.env.SCREENSHOTS && n % 150 > 0) continue
    await client.batch(['SELECT 7 FROM cities', "UPDATE cities SET name = 'secret' WHERE id = 3"])
    await query(nodes[0], 'SELECT last_insert_rowid()')
    const transaction = await client.transaction('deferred')
    await transaction.execute('SELECT count(*) FROM cities')
    await transaction.execute('DELETE FROM cities WHERE id = 9')
    await transaction.commit()
  }
  await shows(
    '#health',
    `All well● ${nodes.length} of ${nodes.length} nodes● Origin● Redis● Neighbours`,
  )
  await shows('#neighbours', new RegExp(`ams ● Direct, .*${nodes[1].url}`))
  await shows('#spent', /[\d.]+ MB of 1 GB/)
  await shows('#trips strong', /^[1-9]/)
  await shows('#saved', /[1-9][\d.]* (m?s|min)[\d,]+ local answers/)
  await shows('#forwarded', /UPDATE cities SET name = \? WHERE id = \?\d+It writes/)
  await shows('#forwarded', /COMMIT\d+It ends a transaction[^.]*Nothing\./)
  await shows('#forwarded', 'Use RETURNING')
  expect(await page.locator('#bill path.spent, #bill path.budget').count()).toBe(2)
  await picture('console.png')
  await picture('overview.png', true)
  await page.click('nav >> text=Statements')
  await shows('#frequent', 'write ×')
  await picture('statements.png')
  expect(await text('main')).not.toMatch(/secret|SELECT \? FROM cities/)
  await page.goBack()
  await page.waitForSelector('#fleet')
}, 200_000)

test('a table has a total and a jump, works by keyboard, and is not counted as traffic', async () => {
  const admin = visitor(nodes[0])
  await admin.login('root')
  const counted = async () => {
    const { fleet, statements } = await admin.call('GET', 'status')
    return [fleet[0].totals.requests, fleet[0].totals.savedMs, statements.frequent.length]
  }
  const before = await counted()
  const { page, text, shows, tabTo, picture, exported } = await open('/data?table=cities')
  await shows('#table', /PRIMARY KEY.*by_name/)
  await tabTo(`odd "name'`)
  await page.keyboard.press('Enter')
  await shows('#table', 'Rows 1 to 50 of 120')
  expect(await text('#rows td')).toStartWith('1.0|=1+1')
  await tabTo('Next page')
  for (const range of ['51 to 100', '101 to 120']) {
    await page.keyboard.press('Enter')
    await shows('#table', range)
  }
  await page.getByLabel('Go to row').fill('77')
  await page.keyboard.press('Enter')
  await page.reload()
  await shows('#rows td', /^77\.0/)
  const csv = (await exported(`CSV export of odd "name'`)).split('\n')
  expect([csv.length, ...csv.slice(0, 3)]).toEqual([122, "\ufeffn,'=x", "1.0,'=1+1", '2.0,"é,2"'])
  expect(csv[3]).toBe('3.0,+44 20 7946')
  await shows('#notice', "has a leading '")
  await picture('table.png')
  expect(await counted()).toEqual(before)
})

test('rows follow a write and a change of table, also while their text is selected', async () => {
  const { page, text, shows, write } = await open('/data?table=cities')
  const select = () =>
    page.evaluate(() => getSelection().selectAllChildren(document.querySelector('#rows td + td')))
  await shows('#rows', 'Lisbon')
  await write("UPDATE cities SET name = 'Porto' WHERE id = 1")
  await select()
  await page.locator('#run').dispatchEvent('click')
  await shows('#rows', 'Porto')
  await select()
  await page.route('**/admin/sql', () => {})
  await page.locator('#tables >> text=counter').dispatchEvent('click')
  await shows('#table h2', 'counter')
  expect(await text('#rows')).toBe('')
})

test('a closed database is listed, stays chosen, and is named on its results', async () => {
  const { page, text, shows, runSql } = await open('/data')
  await shows('#database', 'defaultshop')
  await page.selectOption('#database', 'shop')
  await page.click('#tables >> text=counter')
  for (const tab of ['Audit', 'Data']) await page.click(`nav >> text=${tab}`)
  await runSql('UPDATE counter SET n = 5')
  await shows('#results', '1 row changed in shop')
  expect(page.url()).toEndWith('/console/data?database=shop&table=counter')
  expect([await counter(shop), await counter(origin)]).toEqual([5, 0])
  await page.selectOption('#database', 'default')
  await shows('#run', 'Run on default')
  expect(await text('#ran .tag')).toBe('shop')
})

test('a write runs once: for a double click, a lost reply, and a highlighted statement', async () => {
  const door = await rig.relay(nodes[0])
  const { page, shows, write, runSql } = await openAt(`${door.url}/console/data?database=shop`)
  await run(shop, 'UPDATE counter SET n = 0')
  await write('UPDATE counter SET n = n + 1')
  await page.dblclick('#run')
  await shows('#results', '1 row changed')

  await write('UPDATE counter SET n = n + 1000;\nUPDATE counter SET n = n + 10')
  await page.keyboard.press('Shift+Home')
  await shows('#run', 'Run selection')
  await page.keyboard.press('Control+Enter')
  await shows('#results', /n \+ 10[^0].*1 row changed/)

  // Chromium itself sends the request again when a connection that it has reused breaks.
  door.fate = (path) => (path === '/admin/sql' ? 'drop-reply' : undefined)
  await runSql('UPDATE counter SET n = n + 100')
  await shows('#results', 'Outcome unknown')
  expect(await counter(shop)).toBe(111)
})

test('50,000 rows are shown in part and exported whole, on a phone', async () => {
  const { page, shows, runSql, exported } = await open('/data?table=wide', 'root', PHONE)
  await shows('#table', 'Rows 1 to 50 of 50,000')
  const csv = (await exported('CSV export of wide')).trimEnd().split('\n')
  expect([csv.length, csv.at(-1)]).toEqual([50_001, `50000,row 50000,${'50000,'.repeat(7)}0.5`])
  await runSql('SELECT a, 9007199254740993 AS big FROM wide ORDER BY a DESC')
  await shows('#results .row', /(50,000|At least [\d,]+) rows from default, the first 1,000 shown/)
  const json = await exported('JSON export of result-1')
  expect([JSON.parse(json).length, json.slice(0, 36)]).toEqual([
    50_000,
    '[{"a":50000,"big":9007199254740993},',
  ])

  await runSql(
    `CREATE VIEW breaks AS SELECT b, abs(49000 - a - 9223372036854775807 * (a > 0)) FROM wide`,
  )
  await page.click('#tables >> text=breaks')
  await page.getByLabel('CSV export of breaks').click()
  await shows('#notice', 'No file was saved')
  const { y, height } = await page.locator('#notice p').boundingBox()
  expect(y > 0 && y + height < 800).toBe(true)
}, 120_000)

test('values are shown and exported as they are stored', async () => {
  const { page, text, shows, runSql, picture, exported } = await open('/data?table=stored')
  const shown = ['  pad ', 'Inf', '-Inf', "x'00ff'", "x'61ff62'", 'NULL', 'NULL', 'a\\0b'].join('|')
  await shows('#rows .value', shown)
  expect(await page.locator('#rows .value').first().innerText()).toBe('  pad ')
  expect([await text('#rows .null'), await text('#rows .open')]).toEqual([
    'NULL',
    'not UTF-8|…|…|…',
  ])
  await picture('values.png')
  for (const [at, whole] of [
    [2, `${'z'.repeat(500)}end`],
    [3, `x'${'00'.repeat(100)}'`],
  ]) {
    await page.locator('#rows .open').nth(at).click()
    await shows('#cell pre', whole)
    await picture('cell.png')
    await page.keyboard.press('Escape')
    await page.waitForSelector('#cell', { state: 'detached' })
  }
  const values = JSON.parse(await exported('JSON export of stored')).map(({ v }) => v)
  expect(values.slice(0, 8)).toEqual([
    ...['  pad ', Infinity, -Infinity, { base64: 'AP8=' }, { base64: 'Yf9i' }],
    ...['NULL', null, 'a\0b'],
  ])
  // The origin runs this one, and its JSON has no sign for an infinity.
  await runSql('SELECT v FROM stored WHERE changes() >= 0')
  await shows('#results .value', shown)
  expect(await text('#ran')).toContain('origin')
  await runSql('UPDATE stored SET v = v WHERE v = -9e999 RETURNING v')
  await shows('#results .value', '±Inf')
  expect(await exported('CSV export of result-1')).toEndWith('v\n±Inf\n')
  expect(JSON.parse(await exported('JSON export of result-1'))).toEqual([{ v: '±Inf' }])
})

test('the editor highlights, completes and remembers, and database text stays text', async () => {
  const { page, text, shows, runSql, picture } = await open('/data')
  await shows('#tables', 'cities')
  await page.click('.cm-content')
  for (const [typed, offered] of [
    ['SELECT nam', 'name'],
    [' FROM citi', 'cities'],
  ]) {
    await page.keyboard.type(typed)
    await page.waitForSelector(`.cm-tooltip [aria-selected=true] >> text=${offered}`)
    // CodeMirror ignores keys for a moment after its list has opened.
    await page.click('.cm-tooltip [aria-selected=true]')
  }
  const colour = (selector) =>
    page
      .locator(selector)
      .first()
      .evaluate((each) => getComputedStyle(each).color)
  expect(await colour('.cm-line span')).not.toBe(await colour('.cm-line'))
  await page.keyboard.press('Control+Enter')
  await shows('#results', 'Osaka')
  await picture('editor.png')
  await runSql('SELECT id, name FROM cities WHERE 0')
  await shows('#results thead', 'idname')
  await runSql("BEGIN; UPDATE cities SET name = 'lost' WHERE id = 1")
  await shows('#results', 'it was rolled back')

  await runSql(
    `CREATE VIEW "${MARKUP}" AS SELECT '${MARKUP}' AS "${MARKUP}"; SELECT * FROM "${MARKUP}"; SELECT * FROM "${MARKUP}2"`,
  )
  for (const selector of ['#results td', '#results th', '#results [role=alert]', '#tables'])
    await shows(selector, MARKUP)
  await page.click('#tables a')
  for (const selector of ['#table h2', '#rows th', '#rows td']) await shows(selector, MARKUP)
  expect(await page.locator('img').count()).toBe(0)

  await page.context().clearCookies({ name: '__Host-nearside_access' })
  await page.reload()
  await page.click('#history summary')
  await page.click('#history >> text=SELECT name FROM cities')
  await shows('.cm-content', /^SELECT name FROM cities$/)
  expect(await text('#who')).toBe('root, admin')
})

test('the audit trail says who did what to whom and how it ended, and filters by values', async () => {
  const guest = visitor(nodes[0])
  await guest.login('guest')
  await visitor(nodes[1]).login('guest', 'wrong')
  await visitor(nodes[0]).login('a-password-by-mistake', 'wrong')
  await query(nodes[0], "INSERT INTO cities VALUES (2, 'twice')")
  const { page, text, shows, lacks, picture } = await open('/logins')
  await page.getByLabel("Revoke guest's login").click()
  await shows('#notice', "Revoked guest's login")
  expect(await guest.standing()).toBe(401)
  await page.click('nav >> text=Audit')
  for (const line of [
    'operator:root|admin: revoke login|operator:guest|done',
    '–|refusal: login|operator:guest|Refused: wrong name or password',
    'operator:guest|Refused: AUTH_TOKEN_REVOKED',
    'write: insert ×1|default|A statement failed: SQLITE_CONSTRAINT',
  ])
    await shows('#entries td', line)
  expect(await text('#entries')).not.toContain('by-mistake')
  await picture('audit.png')
  await page.fill('#filter', 'ADMIN')
  await shows('#entries', 'revoke login')
  expect(await text('#entries')).not.toMatch(/refusal|write/)
  await page.fill('#filter', 'caller')
  await page.reload()
  await shows('#entries', 'None.')
  await lacks('#entries', 'operator')
})

test("another person's login in a second tab leaves nothing of the last, and a viewer only looks", async () => {
  const first = await open('/data')
  await first.runSql("SELECT 'private ' || 'row'")
  await first.shows('#results', 'private row')
  const second = operating(await first.page.context().newPage())
  await second.page.route('**/admin/{status,refresh}*', (route) =>
    route.fulfill({ status: 401, json: { code: 'AUTH_JWT_EXPIRED', message: '' } }),
  )
  await second.page.goto(`${nodes[0].url}/console/data`)
  await second.page.waitForSelector('#login')
  await second.page.unrouteAll()
  await second.logIn('guest')
  for (const { page, text, shows } of [second, first]) {
    await shows('#who', 'guest, viewer')
    await page.waitForSelector('.cm-placeholder')
    expect(await text('main')).not.toContain('private')
  }
  await first.runSql('DELETE FROM cities')
  await first.shows('#results', 'may only read')
  await first.page.click('nav >> text=Overview')
  await first.shows('#databases', 'default')
  expect(await first.page.getByRole('button', { name: /Sync now|Rebuild/ }).count()).toBe(0)
  await first.page.click('#logout')
  await second.page.waitForSelector('#login')
  expect(await second.page.evaluate(() => localStorage.length)).toBe(0)
})

test('on a phone in the dark, every tab fits and no control is off the screen', async () => {
  const { page, picture } = await open('', 'root', PHONE)
  for (const [tab, last] of [
    ['', '#databases button'],
    ['statements', '#slowest td'],
    ['data?table=cities', '#rows td'],
    ['audit', '#entries td'],
    ['logins', '#logins button'],
  ]) {
    await page.goto(`${nodes[0].url}/console/${tab}`)
    await page.waitForSelector(last)
    const look = await page.evaluate(() => [
      document.documentElement.scrollWidth,
      [...document.querySelectorAll('button, a, input, select')].filter(
        (each) => each.getBoundingClientRect().right > 360,
      ).length,
      getComputedStyle(document.body).backgroundColor,
    ])
    await picture(`phone-${tab.split('?')[0]}.png`, true)
    expect([tab, ...look]).toEqual([tab, 360, 0, 'rgb(17, 20, 24)'])
  }
})

test('sync and rebuild work by keyboard, the focus outlasts a refresh, and the notice goes', async () => {
  const { page, shows, lacks, tabTo } = await open()
  await nodes[0].ready()
  await tabTo('Sync now default')
  await page.keyboard.press('Enter')
  await shows('#notice', 'Synced default')
  await page.waitForResponse(/status/)
  await page.keyboard.press('Tab')
  await page.keyboard.press('Enter')
  await shows('#notice', 'rebuild of default')
  await until('the rebuild', () => rebuilds(nodes[0]).length === 1)
  await lacks('#notice', 'rebuild')
  await shows('#health', 'All well')
})
