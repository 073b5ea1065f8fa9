/** @import { PoolReport } from '../report.js' */
import { byId, element, show } from './dom.js';
import { duration, inUse, number, rate } from './format.js';

/** @param {PoolReport} pool */
export function showFigures({ stat, waits, failedWaits, failedStatements }) {
  /** @param {number} ms */
  const wait = (ms) => (waits.count === 0 ? '–' : duration(ms));
  /** @type {[label: string, value: string, state?: string | false][]} */
  const figures = [
    ['In use', inUse(stat)],
    ['Idle', number(stat.idle)],
    ['Dead holders', number(stat.dead), stat.dead > 0 && 'stolen'],
    ['Waiting', number(stat.waiting), stat.waiting > 0 && 'probing'],
    ['Checkouts / s', rate(waits.perSecond)],
    ['Failed waits, 1\u00a0min', number(failedWaits), failedWaits > 0 && 'stolen'],
    ['Failed statements', number(failedStatements), failedStatements > 0 && 'stolen'],
    ['Wait p50', wait(waits.p50)],
    ['Wait p95', wait(waits.p95)],
    ['Wait p99', wait(waits.p99)],
    ['Longest wait', wait(waits.max)],
  ];
  const tiles = figures.map(([label, value, state]) =>
    element('div', { 'data-state': state || undefined }, element('dt', {}, label), element('dd', {}, value)),
  );
  show(byId('figures'), tiles);
}
