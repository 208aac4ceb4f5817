import { element } from './dom.js'
import { milliseconds } from './views.js'

/** @import { Second } from './types.d.ts' */

const SVG = 'http://www.w3.org/2000/svg'
const AVERAGED_SECONDS = 5

/**
 * @param {string} title
 * @param {Second[]} seconds
 * @param {(second: Second, count: number) => number} measure NaN leaves a gap.
 * @param {(value: number) => string} format
 * @returns {HTMLElement}
 */
function chart(title, seconds, measure, format) {
  const values = seconds.map((second) => measure(second, 1))
  const most = Math.max(0, ...values.filter(Number.isFinite))
  const steps = values.map((value, x) => {
    if (!Number.isFinite(value)) return ''
    return `${Number.isFinite(values[x - 1]) ? 'L' : 'M'}${x} ${96 - (value / (most || 1)) * 92}h0`
  })
  const svg = document.createElementNS(SVG, 'svg')
  svg.setAttribute('viewBox', `0 0 ${values.length} 100`)
  svg.setAttribute('preserveAspectRatio', 'none')
  svg.ariaHidden = 'true'
  svg.appendChild(document.createElementNS(SVG, 'path')).setAttribute('d', steps.join(''))
  const lately = seconds.slice(-AVERAGED_SECONDS).reduce((sum, each) => ({
    requests: sum.requests + each.requests,
    local: sum.local + each.local,
    totalMs: sum.totalMs + each.totalMs,
  }))
  const now = measure(lately, AVERAGED_SECONDS)
  const caption = element(
    'figcaption',
    '',
    title,
    element('strong', '', Number.isFinite(now) ? format(now) : '–'),
  )
  return element(
    'figure',
    '',
    caption,
    svg,
    element('small', 'quiet', `Last two minutes, peak ${format(most)}`),
  )
}

/**
 * @param {Second[]} seconds
 * @returns {HTMLElement[]}
 */
export function charts(seconds) {
  return [
    chart(
      'Requests a second',
      seconds,
      ({ requests }, count) => requests / count,
      (rate) => Math.round(rate).toLocaleString(),
    ),
    chart(
      'Answered locally',
      seconds,
      ({ local, requests }) => local / requests,
      (share) => `${Math.round(share * 100)}%`,
    ),
    chart('Mean latency', seconds, ({ totalMs, requests }) => totalMs / requests, milliseconds),
  ]
}
