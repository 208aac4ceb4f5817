/** What a relay's paths say about syncs. */

export const isSync = (path) => !path.startsWith('/v3/') && path !== '/health'

/** Each sync has one of these: sqld's handshake, or the fetch of the replica's last frame. */
export function startsSync(path) {
  const [, from, to] = /^\/sync\/\d+\/(\d+)\/(\d+)$/.exec(path) ?? []
  return path.endsWith('/Hello') || to - from === 1
}

export const syncsThrough = (relay) => relay.requests.filter(startsSync).length

export function hangSyncs(relay) {
  relay.fate = (path) => (isSync(path) ? 'hang' : undefined)
}
