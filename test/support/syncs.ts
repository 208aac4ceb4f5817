/** What a relay's paths say about syncs. */

export const isSync = (path) => !path.startsWith('/v3/') && path !== '/health'

/** Each sync that was asked for has one of these: sqld's handshake, or the request for Cloud's position. */
export const startsSync = (path) => /\/Hello$|^\/sync\/\d+\/\d{10}\//.test(path)

/** With this a node learns of others' writes only from notices, bookmarks and its interval. */
export const UNFOLLOWED = { NEARSIDE_FRESH_WITHIN: 'off' }

export const syncsThrough = (relay) => relay.requests.filter(startsSync).length

export function hangSyncs(relay) {
  relay.fate = (path) => (isSync(path) ? 'hang' : undefined)
}
