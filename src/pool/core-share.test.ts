import { expect, test } from 'bun:test'
import { CoreShare } from './core-share.ts'

/** The number of readers on four cores after each period, given the readers' time in it and the front's. */
function readersAfter(...periods) {
  let spent = 5000
  const share = new CoreShare(4, () => spent)
  return periods.map(([readersMs, frontMs]) => {
    share.noteSpent(readersMs * 1000)
    spent += frontMs * 1000
    share.review()
    return share.readers
  })
}

test("a reader shares the front's core only while reads cost it far more than the front", () => {
  expect(readersAfter([300, 500], [500, 50], [500, 250], [300, 500])).toEqual([3, 4, 4, 3])
  expect(new CoreShare(1).readers).toBe(1)
})

test('one uneven period changes nothing, nor does an idle one', () => {
  expect(readersAfter([300, 500], [300, 500], [500, 250], [20, 1])).toEqual([3, 3, 3, 3])
  expect(readersAfter([500, 100], [0, 400], [500, 100])).toEqual([4, 4, 4])
})
