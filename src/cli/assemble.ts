import { dirname } from 'node:path'
import { Gate } from '../access/gate.ts'
import { JwtVerifier } from '../access/jwt.ts'
import { Revocations } from '../access/revocations.ts'
import { nodeSecret } from '../access/secret.ts'
import { Throttle } from '../access/throttle.ts'
import type { Settings } from '../config/settings.ts'
import { Databases } from '../database/databases.ts'
import { Notices } from '../notices/notices.ts'
import { Audit } from '../observe/audit.ts'
import type { Log } from '../observe/log.ts'
import { removeStrayDownloads } from '../replica/store/files.ts'
import { lockFolder } from '../replica/store/folder-lock.ts'
import { Workers } from '../replica/workers.ts'
import { BookmarkCookies } from '../server/bookmark-cookie.ts'
import type { Parts } from '../server/parts.ts'
import { Batons } from '../stream/baton.ts'

/** Makes a node's parts and wires them together. Disposing of the stack takes them down in order. */
export async function assemble(
  settings: Settings,
  log: Log,
  stack: AsyncDisposableStack,
): Promise<Parts> {
  const folder = dirname(settings.replicaPath)
  stack.use(lockFolder(folder))
  removeStrayDownloads(folder)
  const revocations = new Revocations(folder, log)
  const workers = new Workers(folder, settings.readers, settings.limits, log)
  stack.defer(() => workers.close())

  let notices: Notices | undefined
  const databases = new Databases({
    settings,
    workers,
    log,
    announce: (name) => notices?.publish(name),
  })
  stack.defer(() => databases.close())
  if (settings.redis) {
    const { url, channel } = settings.redis
    // A node without Redis never loads its client.
    const link = new (await import('../notices/redis-link.ts')).RedisLink(url, channel, log)
    stack.defer(() => link.close())
    notices = new Notices(link, channel, crypto.randomUUID(), (name) => databases.notice(name))
    await revocations.share(link)
  }

  const jwts = new JwtVerifier(settings.access, log)
  const secret = await nodeSecret(settings, jwts, folder)
  return {
    settings,
    log,
    databases,
    gate: new Gate(settings.access, jwts, secret, revocations),
    throttle: new Throttle(),
    audit: new Audit(settings.auditPath, log),
    batons: new Batons(secret),
    cookies: new BookmarkCookies(secret),
  }
}
