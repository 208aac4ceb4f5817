export class LoggedOut extends Error {}

/**
 * Calls the admin API, renewing the login if its access token has run out.
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function call(method, path, body) {
  /** @returns {Promise<Response>} */
  const send = () => fetch(`/admin/${path}`, { method, body: body && JSON.stringify(body) })
  let response = await send()
  if (response.status === 401 && path !== 'login') {
    // A refresh token works once, so tabs take turns, and each first sees whether another has renewed.
    const renewed = async () => {
      const again = await send()
      return again.status === 401 && (await fetch('/admin/refresh', { method: 'POST' })).ok
        ? send()
        : again
    }
    response = await (navigator.locks?.request('nearside-refresh', renewed) ?? renewed())
    if (response.status === 401) throw new LoggedOut()
  }
  const answer = await response.json()
  if (!response.ok) throw new Error(answer.message)
  return answer
}
