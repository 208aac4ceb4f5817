import { Hono } from 'hono'

/** The limit: a Hono handler that checks a token, takes the body, and answers a constant. */

const [port, token] = process.argv.slice(2)
const ANSWER = JSON.stringify({ padding: 'x'.repeat(700) })

const app = new Hono().post('/v3/pipeline', async (c) => {
  await c.req.text()
  return c.req.header('authorization') === `Bearer ${token}` ? c.body(ANSWER) : c.body(null, 401)
})
Bun.serve({ hostname: '127.0.0.1', port: Number(port), fetch: app.fetch })
console.log('listening')
