import { expect, test } from 'bun:test'
import * as fc from 'fast-check'
import { RING_BYTES, RowRing } from './row-ring.ts'

const step = fc.oneof(
  fc.record({ asked: fc.integer({ min: 1, max: RING_BYTES / 2 }), used: fc.nat(100) }),
  fc.constant('release'),
)

test('rows are never written over before they are released, also as positions wrap round', () => {
  const memory = new Uint8Array(RING_BYTES + 64)
  const starts = fc.constantFrom(0, 2 ** 31 - RING_BYTES, -RING_BYTES)
  const property = fc.property(starts, fc.array(step, { size: 'large' }), (first, steps) => {
    const [reader, front] = [new RowRing(memory), new RowRing(memory)]
    reader.written = first
    front.release(first)
    const lent = []
    for (const each of steps) {
      if (each === 'release') {
        if (lent.length > 0) front.release(lent.shift().written)
        continue
      }
      const start = reader.roomFor(each.asked)
      if (start < 0) {
        expect(lent).not.toBeEmpty()
        continue
      }
      expect(start + each.asked).toBeLessThanOrEqual(RING_BYTES)
      expect(lent.filter((rows) => rows.start < start + each.asked && start < rows.end)).toBeEmpty()
      const end = start + Math.max(Math.floor((each.asked * each.used) / 100), 1)
      reader.keep(start, end)
      lent.push({ start, end, written: reader.written })
    }
  })
  fc.assert(property, { seed: 20261225 })
})
