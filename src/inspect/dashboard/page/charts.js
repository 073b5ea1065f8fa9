/** @import { PoolReport } from '../report.js' */
import { byId, element, show } from './dom.js';
import { number } from './format.js';

/** @param {string} machine */
async function loadChart(machine) {
  const holder = byId(`${machine}-chart`);
  if (holder.firstChild) return;
  const response = await fetch(`${machine}.svg`);
  if (!response.ok) throw new Error(response.statusText);
  holder.replaceChildren(
    new DOMParser().parseFromString(await response.text(), 'image/svg+xml').documentElement,
  );
}

/** Does nothing once they are there. */
export const loadCharts = () => Promise.all(['connection', 'pool'].map(loadChart));

/**
 * @param {string} machine
 * @param {(state: string) => [isActive: boolean, count: string]} read
 */
function fill(machine, read) {
  const inWords = [];
  for (const card of byId(`${machine}-chart`).querySelectorAll('.state')) {
    const state = card.getAttribute('data-state') ?? '';
    const [isActive, count] = read(state);
    card.classList.toggle('active', isActive);
    /** @type {Element} */ (card.querySelector('.count')).textContent = count;
    if (isActive) inWords.push(element('span', { class: 'key', 'data-state': state }, `${state} ${count}`));
  }
  show(byId(`${machine}-words`), inWords);
}

/** @param {number} count */
const short = (count) => (count < 1000 ? number(count) : count.toLocaleString('en', { notation: 'compact' }));

/** @param {PoolReport} pool */
export function showCharts({ counts, active, entries }) {
  fill('connection', (state) => [state !== 'gone' && Boolean(counts[state]), short(counts[state] ?? 0)]);
  fill('pool', (state) => [active.includes(state), entries[state] ? `${short(entries[state])}×` : '']);
}
