/** An HTTP proxy before an origin. `edit` gets a request's path and body, and what passes it on. */
export function tampered(rig, origin, edit, tls = undefined) {
  const server = Bun.serve({
    hostname: '127.0.0.1',
    port: 0,
    idleTimeout: 0,
    tls,
    async fetch(request) {
      const { pathname } = new URL(request.url)
      const { method, headers, signal } = request
      const body = method === 'POST' ? Buffer.from(await request.arrayBuffer()) : undefined
      const pass = async (path = pathname, sent = body) => {
        headers.delete('content-length')
        headers.set('accept-encoding', 'identity')
        return fetch(origin.url + path, { method, headers, body: sent, signal })
      }
      return (await edit(pathname, pass, body)) ?? pass()
    },
    error: () => new Response(null, { status: 502 }),
  })
  rig.defer(() => server.stop(true))
  return { url: server.url.origin, port: server.port, token: origin.token }
}

/** The same response with another body. */
export async function edited(response, edit) {
  const body = Buffer.from(await response.arrayBuffer())
  const headers = new Headers(response.headers)
  headers.delete('content-length')
  return new Response(edit(body) ?? body, { status: response.status, headers })
}
