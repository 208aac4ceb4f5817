/** The `libsql` package, which is the Rust client. It blocks its thread, so it runs in a child. */

export async function rustClient(rig, location, options) {
  let settle
  const child = Bun.spawn([process.execPath, import.meta.path], {
    ipc: (reply) => settle(reply),
    stdio: ['ignore', 'ignore', 'ignore'],
  })
  child.exited.then(() => settle({ error: 'the client died' }))
  rig.defer(() => child.kill('SIGKILL'))
  async function call(...message) {
    const { result, error } = await new Promise((resolve) => {
      settle = resolve
      child.send(message)
    })
    if (error) throw new Error(error)
    return result
  }
  await call('open', location, options)
  return { call }
}

if (import.meta.main) {
  let db
  process.on('message', ([method, first, second]) => {
    try {
      let result
      if (method === 'open') db = new (require('libsql'))(first, second)
      else if (method === 'exec' || method === 'sync') db[method](first)
      else result = db.prepare(first)[method](second ?? [])
      process.send({ result })
    } catch (error) {
      process.send({ error: String(error) })
    }
  })
}
