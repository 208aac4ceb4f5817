// Embeds the page's files as text. It is JavaScript because `tsc` would read them as modules.
import api from './api.js' with { type: 'text' }
import charts from './charts.js' with { type: 'text' }
import dom from './dom.js' with { type: 'text' }
import page from './index.html' with { type: 'text' }
import main from './main.js' with { type: 'text' }
import style from './style.css' with { type: 'text' }
import views from './views.js' with { type: 'text' }

const SCRIPT = 'text/javascript; charset=utf-8'
const HTML = { type: 'text/html; charset=utf-8', body: page }

export const ASSETS = {
  '': HTML,
  '/': HTML,
  '/style.css': { type: 'text/css; charset=utf-8', body: style },
  '/api.js': { type: SCRIPT, body: api },
  '/charts.js': { type: SCRIPT, body: charts },
  '/dom.js': { type: SCRIPT, body: dom },
  '/main.js': { type: SCRIPT, body: main },
  '/views.js': { type: SCRIPT, body: views },
}
