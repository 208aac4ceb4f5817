/** JSON up to this length is cheap whatever it holds. */
const SMALL_CHARS = 16 * 1024
/** The least text for each object or array in a real request: `{"q":""},` has nine. */
const CHARS_PER_CONTAINER = 8
const [QUOTE, BACKSLASH, BRACE, BRACKET] = [...'"\\{['].map((each) => each.charCodeAt(0))

/**
 * Whether JSON has more objects and arrays for its length than any request could. Parsing `{},{},…`
 * takes a hundred times its size, so this is found out first, and without building anything.
 */
export function isTooDense(json: string): boolean {
  if (json.length <= SMALL_CHARS) return false
  let allowed = json.length / CHARS_PER_CONTAINER
  for (let at = 0; at < json.length; at++) {
    const code = json.charCodeAt(at)
    if (code === QUOTE) at = endOfString(json, at)
    else if ((code === BRACE || code === BRACKET) && --allowed < 0) return true
  }
  return false
}

function endOfString(json: string, start: number): number {
  for (let end = json.indexOf('"', start + 1); end > 0; end = json.indexOf('"', end + 1)) {
    let before = end - 1
    while (json.charCodeAt(before) === BACKSLASH) before--
    if ((end - before) % 2 === 1) return end
  }
  return json.length
}
