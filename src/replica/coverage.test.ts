import { expect, test } from 'bun:test'
import { Coverage } from './coverage.ts'
import { Schedule } from './schedule.ts'

/** A replica whose syncs end when the test says so, at the frame that it gives. */
function replica() {
  let finish
  let started = Promise.withResolvers()
  const schedule = new Schedule(
    (serial) =>
      new Promise((resolve) => {
        finish = (frame) => {
          started = Promise.withResolvers()
          coverage.synced(serial, frame, 60)
          resolve()
        }
        started.resolve()
      }),
    600_000,
  )
  const ledger = { state: () => ({ usable: true, reportsFrames: true }), record: () => {} }
  const coverage = new Coverage(schedule, ledger, 'replica', false)
  const write = (index) => coverage.cover(coverage.begin(false), index)
  return { schedule, write, finish: (frame) => finish(frame), started: () => started.promise }
}

test('a writer that a sync lets go shares the next one with those that still wait', async () => {
  const { schedule, write, finish, started } = replica()
  const [first, second] = [write(1), write(2)]
  finish(1)
  expect(await first).toBe(true)
  const third = write(3)
  expect(schedule.started).toBe(1)
  await started()
  finish(3)
  expect(await Promise.all([second, third])).toEqual([true, true])
  expect(schedule.started).toBe(2)
  await schedule.close()
})

test("a lone writer's sync is not held back", async () => {
  const { schedule, write, finish } = replica()
  const first = write(1)
  finish(1)
  await first
  const second = write(2)
  expect(schedule.started).toBe(2)
  finish(2)
  expect(await second).toBe(true)
  await schedule.close()
})
