import { DatabaseMissing, refusal, type Upstream } from './follower.ts'
import { namespaceHeader, SERVICE } from './log-follower.ts'
import { helloRequest } from './sqld-messages.ts'

/**
 * Which sync protocol the origin speaks. Only an answer in that protocol counts: the library would
 * take a 503 from Turso Cloud for sqld, and a proxy's catch-all 200 for Turso Cloud.
 */
export async function probeProtocol(origin: Upstream, signal: AbortSignal): Promise<1 | 2> {
  const info = await origin.fetch('/info', { signal })
  if (!info.ok && info.status !== 404) throw refusal(info, '/info')
  if (/"current_generation"\s*:\s*\d/.test(await info.text()) && info.ok) return 2

  const hello = await origin.fetch(`${SERVICE}Hello`, {
    method: 'POST',
    headers: {
      'content-type': 'application/grpc-web',
      'x-namespace-bin': namespaceHeader(origin.url),
    },
    body: helloRequest(),
    signal,
  })
  const problem = hello.headers.get('grpc-message')
  if (hello.status === 404 || problem === 'NAMESPACE_DOESNT_EXIST') {
    throw new DatabaseMissing('the origin has no such database')
  }
  if (!hello.ok) throw refusal(hello, 'the sync handshake')
  await hello.arrayBuffer()
  if (problem) throw new Error(`the origin refused to sync: ${decodeURIComponent(problem)}`)
  if (!hello.headers.get('content-type')?.startsWith('application/grpc')) {
    throw new Error('the origin speaks neither sync protocol')
  }
  return 1
}
