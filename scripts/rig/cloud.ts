import type { Server } from 'bun'
import { messageJson } from '../../src/hrana/encode.ts'
import { CloudHistory } from './cloud-history.ts'
import { freePort } from './processes.ts'
import type { Sqld } from './sqld.ts'

/** A path may start with `/d/<name>`, which chooses one of sqld's namespaces. */
const PATH = /^(?:\/d\/([\w-]+))?(\/.*)$/
const PULL = /^\/sync\/(\d+)\/(\d+)\/(\d+)$/
const EXPORT = /^\/export\/(\d+)$/

type Json = Record<string, unknown>

/**
 * A double of Turso Cloud in front of a real sqld: sync protocol v2, Hrana in JSON only, no
 * `replication_index`, `want_rows` honoured, and 404 for a dead stream.
 */
export class Cloud {
  readonly port = freePort()
  readonly url = `http://127.0.0.1:${this.port}`
  readonly token = 'origin-token-of-the-double'
  /** Answers a request in the double's place, when it gives a response. */
  fault: (path: string, database: string) => Response | Promise<Response> | undefined = () =>
    undefined
  /** How long Hrana requests wait before they run. */
  lagMs = 0
  /** Without them, every name leads to sqld's one database. */
  hasNamespaces = false
  /** The sqld behind it. */
  sqld: Sqld
  readonly #histories = new Map<string, CloudHistory>()
  #server: Server<undefined> | undefined

  constructor(sqld: Sqld) {
    this.sqld = sqld
  }

  start(): this {
    this.#server = Bun.serve({
      hostname: '127.0.0.1',
      port: this.port,
      idleTimeout: 0,
      fetch: (request) => this.#answer(request),
      error: () => Response.json({ error: 'the database is not reachable' }, { status: 502 }),
    })
    return this
  }

  stop(): void {
    this.#server?.stop(true)
  }

  history(database = 'default'): CloudHistory {
    return this.#histories.getOrInsertComputed(
      database,
      () => new CloudHistory(this.sqld.url, database),
    )
  }

  /** As when a database is deleted and another is made under its name. */
  recreate(sqld: Sqld): void {
    this.sqld = sqld
    this.#histories.clear()
  }

  async #answer(request: Request): Promise<Response> {
    const url = new URL(request.url)
    const [, named = 'default', path = ''] = PATH.exec(url.pathname) ?? []
    const database = this.hasNamespaces ? named : 'default'
    const faulty = this.fault(path, named)
    if (faulty) return faulty
    if (request.headers.has('upgrade'))
      return new Response('protocol upgrade not supported', { status: 400 })
    if (['/health', '/version', '/v2', '/v3'].includes(path)) return new Response()
    if (request.headers.get('authorization') !== `Bearer ${this.token}`) {
      return Response.json({ error: 'Unauthorized' }, { status: 401 })
    }
    const history = this.history(database)
    if (path === '/dump' || /^\/v[23]\/pipeline$|^\/v3\/cursor$/.test(path)) {
      return this.#hrana(request, path + url.search, database, history)
    }
    try {
      await history.catchUp()
    } catch (error) {
      if (!String(error).includes('NAMESPACE_DOESNT_EXIST')) throw error
      this.#histories.delete(database)
      return Response.json({ error: 'no such database' }, { status: 404 })
    }
    return request.method === 'GET'
      ? answerSync(path, history)
      : new Response(null, { status: 404 })
  }

  async #hrana(
    request: Request,
    path: string,
    database: string,
    history: CloudHistory,
  ): Promise<Response> {
    const body = request.method === 'POST' ? await request.text() : undefined
    if (this.lagMs > 0) await Bun.sleep(this.lagMs)
    const headers = { 'x-namespace-bin': Buffer.from(database).toBase64({ omitPadding: true }) }
    const response = await fetch(this.sqld.url + path, {
      method: request.method,
      headers,
      body,
      signal: request.signal,
    })
    const text = await response.text()
    const { status } = response
    if (status === 400 && /STREAM_EXPIRED|baton/.test(text)) {
      return Response.json({ error: 'stream not found' }, { status: 404 })
    }
    if (status !== 200 || !body) return new Response(text, { status })
    // A commit can be pulled as soon as it is acknowledged.
    await history.catchUp()
    if (path.endsWith('cursor'))
      return new Response(cloudCursor(JSON.parse(body).batch.steps, text))
    const reply = JSON.parse(text, (key, value) =>
      key === 'replication_index' ? undefined : value,
    )
    dropUnwantedRows(JSON.parse(body).requests, reply.results)
    return new Response(messageJson(reply), { headers: { 'content-type': 'application/json' } })
  }
}

function answerSync(path: string, history: CloudHistory): Response {
  if (path === '/info') return Response.json({ current_generation: history.current })
  const [, number, from, to] = PULL.exec(path) ?? EXPORT.exec(path) ?? []
  const generation = history.generations.get(Number(number))
  if (!generation && !(from && Number(number) > history.current))
    return new Response(null, { status: 404 })
  if (!from) return new Response(generation?.base)
  const frames = generation?.frames.slice(Number(from) - 1, Number(to) - 1) ?? []
  if (frames.length > 0) return new Response(Buffer.concat(frames))
  const end = {
    status: 'checkpoint_needed',
    generation: history.current,
    max_frame_no: history.frames.length,
  }
  return Response.json(end, { status: 400 })
}

function cloudCursor(steps: { stmt: Json }[], text: string): string {
  let wanted = true
  const lines = text.split('\n').filter((line) => {
    if (line.startsWith('{"type":"step_begin"'))
      wanted = steps[JSON.parse(line).step]?.stmt.want_rows !== false
    return wanted || !line.startsWith('{"type":"row"')
  })
  return lines.join('\n').replace(/("replication_index":)\d+\}\n$/, '$1null}\n')
}

function dropUnwantedRows(requests: Json[], results: { response?: { result?: Json } }[]): void {
  for (const [at, { stmt, batch }] of requests.entries()) {
    const result = results[at]?.response?.result
    const steps = (batch as { steps: Json[] } | undefined)?.steps ?? [{ stmt }]
    const stepResults = (result?.step_results ?? [result]) as (Json | null | undefined)[]
    for (const [index, step] of steps.entries()) {
      const stepResult = stepResults[index]
      if (stepResult && (step.stmt as Json | undefined)?.want_rows === false) stepResult.rows = []
    }
  }
}
