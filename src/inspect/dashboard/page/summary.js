/** @import { PoolReport, Report } from '../report.js' */
import { byId, element, show } from './dom.js';
import { CAUSES, duration, number } from './format.js';

/** A shorter wait for a connect or a ping is no news. */
const SLOW_MS = 250;

/** @param {Report} report */
export function showPools({ pools, selected }) {
  const links = pools.map(({ key, name, waiting }) =>
    element(
      'a',
      { 'data-key': key, href: `#${encodeURIComponent(key)}`, 'aria-current': String(key === selected) },
      name,
      waiting > 0 && pools.length > 1 && element('b', { title: 'waiting' }, number(waiting)),
    ),
  );
  show(byId('pools'), links);
}

/**
 * What is wrong, if anything is, and the state whose colour it takes.
 *
 * @param {PoolReport | undefined} pool
 * @returns {[state: string, headline: string, detail: string] | undefined}
 */
function verdictOn(pool) {
  if (!pool) return ['closed', 'No pools.', 'The registry is empty.'];
  const { active, stat, held, holders, waiters, connectFailure } = pool;
  const waiting = `${number(stat.waiting)} waiting${waiters[0] ? `, the first for ${duration(waiters[0].forMs)}` : ''}`;
  if (active.includes('closed')) return ['closed', 'Closed.', 'The pool lends nothing more.'];
  if (active.includes('draining') || active.includes('evicting')) {
    return ['draining', 'Closing.', `${number(held)} still leased; ${waiting}.`];
  }
  if (active.includes('collecting') || active.includes('clearing')) {
    return ['collecting', 'Held back.', `An exclusive operation is collecting the connections; ${waiting}.`];
  }
  if (connectFailure && held < (stat.size ?? Infinity)) {
    return ['backingOff', 'The last connect failed.', `${connectFailure.kind}; ${waiting}.`];
  }
  const [longest] = holders;
  if (!waiters[0]) return undefined;
  if (!longest || !pool.isExhausted) {
    const detail = `${number(stat.connecting)} connecting; ${waiting}.`;
    return waiters[0].forMs < SLOW_MS ? undefined : ['probing', 'The server is slow to answer.', detail];
  }
  const holder = `${longest.owner ?? `#${longest.connection}`}, for ${duration(longest.forMs)}`;
  const cause = pool.likelyCause ? ` Likely cause: ${CAUSES[pool.likelyCause]}.` : '';
  return ['probing', 'The pool is exhausted.', `${waiting}. Longest holder: ${holder}.${cause}`];
}

/** @param {PoolReport | undefined} pool */
export function showVerdict(pool) {
  const [state, headline, detail] = verdictOn(pool) ?? [
    'healthy',
    'Lending.',
    'No checkout is waiting for another borrower.',
  ];
  const verdict = byId('verdict');
  verdict.dataset.state = state;
  show(verdict, [element('b', {}, headline), element('span', {}, ` ${detail}`)]);
}

/** @param {PoolReport} pool */
export function showFigures({ stat, waits }) {
  /** @param {number} ms */
  const wait = (ms) => (waits.count === 0 ? '–' : duration(ms));
  /** @type {[label: string, value: string, state?: string | false][]} */
  const figures = [
    ['In use', `${number(stat.busy + stat.dead)} / ${stat.size === null ? '∞' : number(stat.size)}`],
    ['Idle', number(stat.idle)],
    ['Dead holders', number(stat.dead), stat.dead > 0 && 'stolen'],
    ['Waiting', number(stat.waiting), stat.waiting > 0 && 'probing'],
    ['Checkouts / s', waits.perSecond < 10 ? waits.perSecond.toFixed(1) : number(waits.perSecond)],
    ['Wait p50, 1 min', wait(waits.p50)],
    ['Wait p95', wait(waits.p95)],
    ['Wait p99', wait(waits.p99)],
    ['Longest wait', wait(waits.max)],
  ];
  const tiles = figures.map(([label, value, state]) =>
    element('div', { 'data-state': state || undefined }, element('dt', {}, label), element('dd', {}, value)),
  );
  show(byId('figures'), tiles);
}
