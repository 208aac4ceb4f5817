// Everything from the server goes into the page as text nodes, never as markup.

/** @typedef {Node | string} Content */

/**
 * @param {string} selector
 * @returns {HTMLElement}
 */
export function find(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector))
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {...Content} children
 * @returns {HTMLElement}
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag)
  if (className) made.className = className
  made.append(...children)
  return made
}

/**
 * A table that scrolls by itself, by keyboard too.
 * @param {string} label
 * @param {string[]} headings
 * @param {Content[][]} rows
 * @returns {HTMLElement}
 */
export function table(label, headings, rows) {
  if (rows.length === 0) return element('p', 'quiet', 'None.')
  const head = element(
    'thead',
    '',
    element('tr', '', ...headings.map((text) => element('th', '', text))),
  )
  const body = element(
    'tbody',
    '',
    ...rows.map((cells) => element('tr', '', ...cells.map((cell) => element('td', '', cell)))),
  )
  const scroller = element('div', 'scroll', element('table', '', head, body))
  return Object.assign(scroller, { tabIndex: 0, role: 'region', ariaLabel: label })
}

/**
 * Replaces a part of the page, and keeps the focus, the scroll position and a selection.
 * @param {string} selector
 * @param {...HTMLElement} content
 * @returns {void}
 */
export function show(selector, ...content) {
  const holder = find(selector)
  const selection = getSelection()
  if (selection && !selection.isCollapsed && holder.contains(selection.anchorNode)) return
  const focused = holder.contains(document.activeElement) ? document.activeElement?.ariaLabel : null
  const { scrollLeft = 0, scrollTop = 0 } = holder.firstElementChild ?? {}
  holder.replaceChildren(...content)
  holder.firstElementChild?.scrollTo(scrollLeft, scrollTop)
  const again = [...holder.querySelectorAll('[aria-label]')].find(
    ({ ariaLabel }) => ariaLabel === focused,
  )
  if (again instanceof HTMLElement) again.focus({ preventScroll: true })
}
