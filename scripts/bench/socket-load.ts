import { checkAnswer, type Endpoint, randomKey, type Work } from './dataset.ts'

const SOCKETS = 32
const CHECK_EVERY = 200

/** Reads a second over WebSocket, with one request at a time on each socket. wrk cannot do this. */
export async function measureSockets(
  target: Endpoint,
  work: Work,
  seconds: number,
): Promise<number> {
  const stmt = { sql: work.sql, args: [{ type: 'integer', value: 'KEY' }] }
  const message = (request: object): string =>
    JSON.stringify({ type: 'request', request_id: 1, request })
  const [before, after] = message({ type: 'execute', stream_id: 1, stmt }).split('KEY')
  const deadline = performance.now() + seconds * 1000
  let answered = 0
  const drive = (): Promise<void> =>
    new Promise((resolve, reject) => {
      const socket = new WebSocket(target.url.replace('http', 'ws'), 'hrana3')
      let key = 0
      socket.onopen = () => socket.send(JSON.stringify({ type: 'hello', jwt: target.token }))
      socket.onclose = () => reject(new Error('A socket closed under load'))
      socket.onmessage = ({ data }) => {
        if (data === '{"type":"hello_ok"}')
          return socket.send(message({ type: 'open_stream', stream_id: 1 }))
        if (!data.startsWith('{"type":"response_ok"')) return reject(new Error(data))
        if (key > 0 && ++answered % CHECK_EVERY === 0) checkAnswer(data, work, key)
        if (performance.now() > deadline) return void [resolve(), socket.close()]
        key = randomKey(work)
        socket.send(`${before}${key}${after}`)
      }
    })
  await Promise.all(Array.from({ length: SOCKETS }, drive))
  return answered / seconds
}
