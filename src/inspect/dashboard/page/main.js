/** @import { Report } from '../report.js' */
import { aboutAll, aboutPool, NO_SUCH_POOL, showBanner } from './banner.js';
import { loadCharts, showCharts } from './charts.js';
import { byId } from './dom.js';
import { showFigures } from './figures.js';
import { ago, clock } from './format.js';
import { showLists } from './lists.js';
import { showOverview, showWayBack, worstFirst } from './overview.js';
import { noteProcess } from './process.js';
import { keepingFocusInPlace } from './rows.js';
import { showTimeline } from './timeline.js';

// The page asks, and the process never pushes: a viewer that stalls costs it nothing.
const PERIOD_MS = 500;
const PATIENCE_MS = 10_000;
/** A process whose event loop is blocked refuses nothing: it is only late. */
const LATE_MS = 2500;

/** @typedef {{ report: Report, address: string, process: string | null, at: number }} Answer */

/** @type {Answer | undefined} */
let answer;
let subject = '';
let isPaused = false;
let isLost = false;
let lastRequest = 0;

/** @param {Answer} given */
function viewOf({ report, address }) {
  const pools = worstFirst(report.pools);
  const isOverview = address === '' && pools.length !== 1;
  const pool = isOverview ? undefined : report.pool;
  const name = pool && pools.find(({ key }) => key === report.selected)?.name;
  const banner = isOverview ? aboutAll(pools) : pool ? aboutPool(pool) : NO_SUCH_POOL;
  return { pools, isOverview, pool, name, banner };
}

/** @param {Answer} given */
function showAnswer(given) {
  const { pools, isOverview, pool, name, banner } = viewOf(given);
  // No row that was kept for its reader may stay on among another pool's.
  const next = `${given.address} ${isOverview || pool?.recording} ${given.process?.split(' ', 2)}`;
  if (subject !== next) for (const list of document.querySelectorAll('ol, nav')) list.replaceChildren();
  subject = next;

  document.title = [name, 'Leasehold'].filter(Boolean).join(' · ');
  byId('name').textContent = name ?? '';
  byId('all').hidden = isOverview || (pools.length === 1 && pool !== undefined);
  byId('overview').hidden = !isOverview || pools.length === 0;
  byId('details').hidden = !pool;
  const lastSeen = `Last seen, at ${clock(given.at)}: ${banner.headline}`;
  showBanner(
    isLost ? { ...banner, level: 'bad', headline: 'The process does not answer.', detail: lastSeen } : banner,
  );
  if (isOverview) showOverview(pools);
  else showWayBack(pools, given.report.selected);
  if (pool) for (const part of [showFigures, showTimeline, showLists, showCharts]) part(pool);
}

function render() {
  showLink();
  const given = answer;
  if (given?.address === location.hash.slice(1)) return keepingFocusInPlace(() => showAnswer(given));
  // What is at hand is about another address.
  byId('overview').hidden = byId('details').hidden = true;
  byId('name').textContent = '';
  showBanner(
    isLost
      ? { level: 'bad', headline: 'The process does not answer.', detail: '' }
      : { level: 'unknown', headline: 'Asking.', detail: '' },
  );
}

function showLink() {
  const link = isPaused ? 'paused' : isLost ? 'lost' : answer && 'live';
  if (!link) return;
  document.body.dataset.link = link;
  const lost = answer ? `No answer since ${clock(answer.at)}` : 'No answer';
  const words = { live: 'Live', paused: 'Paused', lost }[link];
  if (byId('link').textContent !== words) byId('link').textContent = words;
  byId('age').textContent = answer && link !== 'live' ? `last seen ${ago(Date.now() - answer.at)}` : '';
}

/**
 * @param {string} address
 * @returns {Promise<Answer>}
 */
async function ask(address) {
  await loadCharts();
  const response = await fetch(`report.json?pool=${address}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  const process = response.headers.get('leasehold-process');
  return { report: await response.json(), address, process, at: Date.now() };
}

async function refresh() {
  const request = ++lastRequest;
  /** @param {Answer} [given] */
  const settle = (given) => {
    if (request !== lastRequest) return;
    isLost = !given;
    answer = given ?? answer;
    if (given?.process) noteProcess(given.process, viewOf(given).banner.headline);
    render();
  };
  const late = setTimeout(settle, LATE_MS);
  const given = await ask(location.hash.slice(1)).catch(() => undefined);
  clearTimeout(late);
  settle(given);
}

async function poll() {
  try {
    if (!answer || !(isPaused || document.hidden)) await refresh();
  } finally {
    setTimeout(poll, PERIOD_MS);
  }
}

byId('pause').addEventListener('click', () => {
  isPaused = !isPaused;
  // An answer that is on its way is no longer wanted.
  lastRequest++;
  byId('pause').textContent = isPaused ? 'Resume' : 'Pause';
  if (isPaused) showLink();
});
addEventListener('hashchange', () => (render(), refresh()));
addEventListener('resize', render);
matchMedia('(prefers-color-scheme: dark)').addEventListener('change', render);
setInterval(() => (isPaused || isLost) && showLink(), 1000);
void poll();
