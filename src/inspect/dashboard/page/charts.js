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
export const loadCharts = () => Promise.all(['connection', 'pool', 'lease', 'transaction'].map(loadChart));

/**
 * @param {string} machine
 * @param {(state: string, isFinal: boolean) => [isActive: boolean, count: string]} read
 */
function fill(machine, read) {
  const inWords = [];
  for (const card of byId(`${machine}-chart`).querySelectorAll('.state')) {
    const state = card.getAttribute('data-state') ?? '';
    const [isActive, count] = read(state, card.querySelector('.final') !== null);
    card.classList.toggle('active', isActive);
    /** @type {Element} */ (card.querySelector('.count')).textContent = count;
    if (isActive) inWords.push(element('span', { class: 'key', 'data-state': state }, `${state} ${count}`));
  }
  show(byId(`${machine}-words`), inWords);
}

/** @param {number} count */
const short = (count) => (count < 1000 ? number(count) : count.toLocaleString('en', { notation: 'compact' }));

/** @param {PoolReport} pool */
export function showCharts({ counts, leases, transactions, active, entries }) {
  for (const [machine, tally] of Object.entries({
    connection: counts,
    lease: leases,
    transaction: transactions,
  }))
    fill(machine, (state, isFinal) => [!isFinal && Boolean(tally[state]), short(tally[state] ?? 0)]);
  fill('pool', (state) => [active.includes(state), entries[state] ? `${short(entries[state])}×` : '']);
}
