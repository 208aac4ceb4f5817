import { messageJson } from '../../src/hrana/encode.ts'
import { tokenOf } from './rig.ts'

/** A WebSocket that speaks Hrana in JSON by hand. */
export async function openSocket(
  server,
  { protocols = ['hrana3'], path = '/', hello = true, jwt = tokenOf(server), headers = {} } = {},
) {
  const socket = new WebSocket(server.url.replace('http', 'ws') + path, { protocols, headers })
  const waiting = new Map()
  const greetings = []
  let nextId = 1
  const closed = new Promise((resolve) => {
    socket.onclose = ({ code, reason }) => {
      for (const settle of [...waiting.values(), ...greetings]) settle({ closed: code })
      resolve({ code, reason })
    }
  })
  socket.onmessage = ({ data }) => {
    const message = JSON.parse(data)
    const settle = 'request_id' in message ? waiting.get(message.request_id) : greetings.shift()
    settle?.(message)
  }
  await Promise.race([closed, new Promise((resolve) => socket.addEventListener('open', resolve))])
  const session = {
    socket,
    closed,
    greeting: undefined,
    hello(token) {
      socket.send(JSON.stringify({ type: 'hello', jwt: token ?? null }))
      return new Promise((resolve) => greetings.push(resolve))
    },
    /** Gives what a pipeline would: `{ type: 'ok', response }` or `{ type: 'error', error }`. */
    async send(request, stream = 1) {
      if (socket.readyState !== WebSocket.OPEN) return { closed: (await closed).code }
      const request_id = nextId++
      socket.send(
        messageJson({ type: 'request', request_id, request: { stream_id: stream, ...request } }),
      )
      const { response, error, ...rest } = await new Promise((resolve) =>
        waiting.set(request_id, resolve),
      )
      waiting.delete(request_id)
      return response ? { type: 'ok', response } : error ? { type: 'error', error } : rest
    },
  }
  if (hello) {
    session.greeting = await session.hello(jwt)
    await session.send({ type: 'open_stream' })
  }
  return session
}
