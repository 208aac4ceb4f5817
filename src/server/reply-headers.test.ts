import { expect, test } from 'bun:test'
import { LocalHeaders } from './reply-headers.ts'

test('a response keeps its own headers when the next is made', () => {
  const shared = new LocalHeaders('ams')
  const replies = [
    ['application/json', 'one', 0.5],
    ['text/plain', 'two', 0.5],
    ['text/plain', 'two', 1],
  ]
  const responses = replies.map((reply) => new Response('', { headers: shared.of(...reply) }))
  const shown = responses.map(({ headers }) => [
    headers.get('content-type'),
    headers.get('x-nearside-bookmark'),
    Number(headers.get('x-nearside-age')),
  ])
  expect(shown).toEqual(replies)
})
