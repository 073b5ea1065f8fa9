/** @import { Report } from '../report.js' */
import { loadCharts, showCharts } from './charts.js';
import { byId } from './dom.js';
import { showLists } from './lists.js';
import { showFigures, showPools, showVerdict } from './summary.js';
import { showTimeline } from './timeline.js';

// The page asks, and the process never pushes: a viewer that stalls costs it nothing.
const PERIOD_MS = 500;
const PATIENCE_MS = 5000;

/** @type {Report | undefined} */
let shown;
let isPaused = false;
let lastRequest = 0;

function render() {
  if (!shown) return;
  const { pool, pools, selected } = shown;
  document.title = [pools.find(({ key }) => key === selected)?.name, 'Leasehold'].filter(Boolean).join(' · ');
  /** @type {HTMLElement} */ (document.querySelector('main')).hidden = !pool;
  showPools(shown);
  showVerdict(pool);
  if (pool) for (const part of [showFigures, showTimeline, showLists, showCharts]) part(pool);
}

/** @param {'live' | 'paused' | 'lost'} link */
function showLink(link) {
  document.body.dataset.link = link;
  const words = { live: 'Live', paused: 'Paused', lost: 'No answer: this is the last that was seen' }[link];
  if (byId('link').textContent !== words) byId('link').textContent = words;
}

async function refresh() {
  const request = ++lastRequest;
  const query = `pool=${location.hash.slice(1)}`;
  /** @type {Report | undefined} */
  const report = await loadCharts()
    .then(() => fetch(`report.json?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) }))
    .then((response) => (response.ok ? response.json() : undefined))
    .catch(() => undefined);
  if (request !== lastRequest) return;
  showLink(!report ? 'lost' : isPaused ? 'paused' : 'live');
  shown = report ?? shown;
  render();
}

async function poll() {
  try {
    if (!shown || !(isPaused || document.hidden)) await refresh();
  } finally {
    setTimeout(poll, PERIOD_MS);
  }
}

byId('pause').addEventListener('click', () => {
  isPaused = !isPaused;
  // An answer that is on its way is no longer wanted.
  lastRequest++;
  byId('pause').textContent = isPaused ? 'Resume' : 'Pause';
  if (isPaused) showLink('paused');
});
addEventListener('hashchange', refresh);
addEventListener('resize', render);
matchMedia('(prefers-color-scheme: dark)').addEventListener('change', render);
void poll();
