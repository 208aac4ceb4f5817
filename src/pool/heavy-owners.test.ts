import { expect, test } from 'bun:test'
import { HeavyOwners } from './heavy-owners.ts'

test.each([
  [['ben', 'ana'], true],
  [['ana', 'ana'], false],
])(
  'after reads by %p, a reader is kept from ana as soon as one of hers is slow: %p',
  (owners, isKept) => {
    const heavy = new HeavyOwners()
    for (const owner of owners) heavy.noteRead(owner, performance.now())
    heavy.add('ana')
    expect([heavy.areReadersShared, heavy.areKeptApart]).toEqual([isKept, isKept])
  },
)
