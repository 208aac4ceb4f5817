import { expect, test } from 'bun:test'
import { CoreShare } from './core-share.ts'

test("a reader shares the front's core only while most reads are costly", () => {
  const share = new CoreShare(4)
  const after = (isCostly) => {
    for (let n = 0; n < 2000; n++) share.note({ costly: isCostly(n) })
    return share.readers
  }
  const loads = [(n) => n % 4 === 0, (n) => n % 4 !== 0, () => false]
  expect(loads.map(after)).toEqual([3, 4, 3])
  expect(new CoreShare(1).readers).toBe(1)
})
