import { serveParent } from '../child.ts'
import type { Job, Outcome, ReplicaFile, ToReader } from '../messages.ts'
import { progressWriter } from '../progress-cell.ts'
import { Connection } from './connection.ts'
import { type Cursor, runCursor } from './cursor.ts'
import { isDamage, NotLocal } from './failure.ts'
import { RequestRunner } from './requests.ts'
import { Session } from './session.ts'

/** After this long a reader sends what it has, and the front shares out the rest of the batch. */
const SLICE_MS = 2
const PREPARED_PER_COLLECTION = 1000

/** The reader role: runs batches of reads, one batch at a time. */
class Reader {
  readonly #noteProgress: (index: number) => void
  readonly #responseBytes: number
  readonly #files = new Map<number, ReplicaFile>()
  readonly #connections = new Map<number, Connection>()
  readonly #inSnapshot = new Set<Connection>()
  #cursor: Cursor | undefined
  /** The connection that the cursor keeps in its snapshot. */
  #held: Connection | undefined

  constructor(cellPath: string, responseBytes: number) {
    this.#noteProgress = progressWriter(cellPath)
    this.#responseBytes = responseBytes
  }

  obey(order: ToReader): void {
    let outcomes: Outcome[]
    if (order === 'more') {
      outcomes = [guarded(() => (this.#cursor as Cursor).next().value)]
    } else if (order === 'stop') {
      this.#cursor?.return({})
      outcomes = [{}]
    } else {
      for (const file of order.files) this.#files.set(file.id, file)
      outcomes = this.#runBatch(order.jobs)
    }
    if (!outcomes.at(-1)?.more) this.#cursor = undefined
    this.#release(outcomes.at(-1)?.more ? this.#held : undefined)
    this.#noteProgress(-1)
    process.send?.(outcomes)
    if (Connection.prepared >= PREPARED_PER_COLLECTION) {
      Connection.prepared = 0
      Bun.gc(true)
    }
  }

  #runBatch(jobs: Job[]): Outcome[] {
    const deadline = performance.now() + SLICE_MS
    const outcomes: Outcome[] = []
    for (const job of jobs) {
      this.#noteProgress(outcomes.length)
      const outcome = guarded(() => this.#run(job))
      outcomes.push(outcome)
      // A failure may have ended the snapshot.
      if (outcome.doubt && !outcome.more) this.#release(undefined)
      if (outcome.more || performance.now() > deadline) break
    }
    return outcomes
  }

  #run({ file, task, careful }: Job): Outcome {
    const connection = this.#connect(file)
    if (task.kind === 'check') return connection.isSound() ? {} : { doubt: 'damaged' }
    if (task.kind === 'checkpoint') {
      connection.checkpoint()
      return {}
    }
    connection.snapshot()
    this.#inSnapshot.add(connection)
    const session = new Session(connection, careful)
    if (task.kind === 'requests') {
      return new RequestRunner(session, this.#responseBytes).run(task.requests)
    }
    this.#held = connection
    this.#cursor = runCursor(session, task.steps)
    return this.#cursor.next().value
  }

  #connect(id: number): Connection {
    let connection = this.#connections.get(id)
    if (!connection) {
      connection = new Connection(this.#files.get(id) as ReplicaFile)
      this.#connections.set(id, connection)
    }
    return connection
  }

  #release(except: Connection | undefined): void {
    for (const connection of this.#inSnapshot) {
      if (connection === except) continue
      connection.release()
      this.#inSnapshot.delete(connection)
    }
  }
}

function guarded(run: () => Outcome): Outcome {
  try {
    return run()
  } catch (error) {
    if (error instanceof NotLocal) return { doubt: error.doubt }
    return { doubt: isDamage(error) ? 'damaged' : 'no-reader' }
  }
}

export function runReader([cellPath = '', responseBytes]: string[]): void {
  const reader = new Reader(cellPath, Number(responseBytes))
  serveParent<ToReader>((order) => reader.obey(order))
}
