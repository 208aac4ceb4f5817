import { query } from './hrana.ts'

/** Commits rows to `t (n)` at a steady rate until the test ends, as another client of the origin. */
export function steadyWriter(rig, origin, everyMs) {
  const writer = { last: 0, isWriting: true, stop }
  const writing = (async () => {
    while (writer.isWriting) {
      const next = writer.last + 1
      const { rows } = await query(origin, `INSERT INTO t (n) VALUES (${next}) RETURNING n`)
      if (rows) writer.last = next
      await Bun.sleep(everyMs)
    }
  })().catch(() => {})
  function stop() {
    writer.isWriting = false
    return writing
  }
  rig.defer(stop)
  return writer
}
