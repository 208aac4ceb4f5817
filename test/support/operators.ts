import { accountText } from '../../src/config/operators.ts'

export const PASSWORD = 'a long enough password'
const hash = await Bun.password.hash(PASSWORD, { algorithm: 'bcrypt', cost: 4 })

export const OPERATORS = {
  NEARSIDE_OPERATORS: [
    accountText({ name: 'root', role: 'admin', hash }),
    accountText({ name: 'guest', role: 'viewer', hash }),
  ].join(),
  NEARSIDE_SECRET: 'one secret for the fleet',
}

/** A client of the admin API that keeps cookies. */
export function visitor(node, cookies = new Map(), browser = 'TestBrowser/1.0') {
  const self = {
    node,
    cookies,
    async call(method, path, body = undefined, headers = {}) {
      const cookie = [...cookies].map((pair) => pair.join('=')).join('; ')
      const response = await fetch(`${self.node.url}/admin/${path}`, {
        method,
        body: body && JSON.stringify(body),
        headers: { cookie, 'user-agent': browser, ...headers },
      })
      const set = response.headers.getSetCookie()
      for (const each of set) cookies.set(...each.split(';')[0].split('='))
      return { ...(await response.json()), status: response.status, set }
    },
    login: (name, password = PASSWORD) => self.call('POST', 'login', { name, password }),
    standing: async () => (await self.call('GET', 'status')).status,
  }
  return self
}
