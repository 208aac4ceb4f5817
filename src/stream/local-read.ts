import { COPIES } from '../config/memory.ts'
import { garbage } from '../garbage.ts'
import { isError, sizeOf } from '../hrana/pieces.ts'
import type { Task } from '../ipc/messages.ts'
import { taskText, taskTextInSlices } from '../ipc/wire.ts'
import type { Answer } from '../pool/read.ts'
import type { Backend, RequestContext } from './context.ts'

/** A result up to this size is not worth counting. */
const UNCOUNTED_CHARS = 16 * 1024
/** How many copies of a result the front has while it is sent. */
const SENDING_COPIES = 3

/** What a reader takes that a cursor has to itself. Without room for it, the origin runs the cursor. */
const HELD_READER_BYTES = 32 * 1024 * 1024

function sizeOfAnswer({ results = [], entries = '' }: Answer): number {
  let size = sizeOf(entries)
  for (const result of results) if (!isError(result)) size += sizeOf(result)
  return size
}

/**
 * Runs a task on the replica within the memory budget. A reader stops at a result that turns out large,
 * and it runs again once there is room for the largest. A read changes nothing, so it can be refused late.
 */
export async function readLocally(
  { replica, origin }: Backend,
  task: Task,
  { memory, abandoned, isLarge }: RequestContext,
): Promise<Answer> {
  const asker = { owner: memory.owner, abandoned }
  const text = isLarge ? await taskTextInSlices(task) : taskText(task)
  if (isLarge) await garbage.makeRoom()
  const answer = await replica.read(task, text, asker)
  if (answer.fallback !== 'large' || task.kind !== 'requests') {
    const size = sizeOfAnswer(answer)
    if (answer.rest && !memory.tryGrow(size * SENDING_COPIES + HELD_READER_BYTES)) {
      answer.rest.stop()
      return { fallback: 'no-reader' }
    }
    if (answer.rest || size <= UNCOUNTED_CHARS || memory.tryGrow(size * SENDING_COPIES))
      return answer
    throw memory.refusal()
  }
  const before = memory.bytes
  // What the body holds is mostly garbage by now, and the two need not fit side by side.
  await memory.grow(Math.max(origin.limits.responseBytes * COPIES.result - before, 0))
  const again = { ...task, isLarge: true } as const
  const large = await replica.read(again, await taskTextInSlices(again), asker)
  memory.resize(Math.max(before, sizeOfAnswer(large) * COPIES.result))
  await garbage.makeRoom()
  return large
}
