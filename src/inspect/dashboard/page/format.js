/** @import { LikelyCause, PoolStat } from '../../../runtime/reports.js' */
/** @import { Borrower } from '../report.js' */

/** @param {number} value */
export const number = (value) => Math.round(value).toLocaleString('en');

/** @param {number} perSecond */
export const rate = (perSecond) =>
  perSecond > 0 && perSecond < 10 ? perSecond.toFixed(1) : number(perSecond);

/** @param {PoolStat} stat */
export const inUse = ({ busy, dead, size }) =>
  `${number(busy + dead)} / ${size === null ? '∞' : number(size)}`;

/** @param {string} words */
export const sentence = (words) => `${words.charAt(0).toUpperCase()}${words.slice(1)}.`;

/** @param {number} time A `Date.now()`. */
export const clock = (time) => new Date(time).toLocaleTimeString('en-GB');

/** @param {number} ms */
export function duration(ms) {
  if (ms === 0) return '0 ms';
  if (ms < 9.95) return `${ms.toFixed(ms < 1 ? 2 : 1)} ms`;
  if (ms < 999.5) return `${Math.round(ms)} ms`;
  if (ms < 100_000) return `${(ms / 1000).toFixed(1)} s`;
  return ms < 6_000_000 ? `${Math.round(ms / 60_000)} min` : `${(ms / 3_600_000).toFixed(1)} h`;
}

/** @param {number} ms */
export const ago = (ms) => (ms < 1000 ? 'just now' : `${duration(ms).replace(/\.\d s/, ' s')} ago`);

/**
 * The first frame of the application's own, without its folders.
 *
 * @param {string | undefined} stack
 */
export function placeOf(stack) {
  const frames = stack?.split('\n') ?? [];
  const frame = frames.find((each) => !/node_modules|\(?node:/.test(each)) ?? frames[0] ?? '';
  return frame
    .replace(/^at (async )?/, '')
    .replace(/[^\s(]*[\\/]/, '')
    .replace(/:\d+(\)?)$/, '$1');
}

/**
 * What a holder is doing, if its adapter can tell.
 *
 * @param {Borrower} holder
 */
export function doing({ running, runningMs, idleMs, inTransaction }) {
  const forMs = running ? runningMs : idleMs;
  const state = running === undefined ? '' : running ? 'running' : 'idle';
  return [state, inTransaction && 'in a transaction', forMs !== undefined && `for ${duration(forMs)}`]
    .filter(Boolean)
    .join(' ');
}

/** @type {Record<LikelyCause, string>} */
export const CAUSES = {
  'open-transaction': 'a transaction left open',
  'second-connection': 'each holder waits for a second connection',
  'slow-statements': 'slow statements',
  'idle-holders': 'connections that are held but unused',
  'long-leases': 'long leases',
  overload: 'overload',
};
