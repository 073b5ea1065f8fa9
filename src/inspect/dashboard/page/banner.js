/** @import { Borrower, ListedPool, PoolSummary, Verdict } from '../report.js' */
/** @import { Level } from './conditions.js' */
import { needsAttention, wordsFor } from './conditions.js';
import { byId, element, show } from './dom.js';
import { ago, doing, duration, number, placeOf, sentence } from './format.js';

/** @typedef {{ level: Level, headline: string, detail: string, more?: (Node | false)[] }} Banner */

/** @param {Verdict} verdict */
export function evidenceOf(verdict) {
  const { evidence } = wordsFor(verdict);
  if (evidence === undefined) return 'Seen just now.';
  return verdict.evidenceAgeMs === undefined
    ? 'Nothing is known of the server yet.'
    : `${evidence} ${ago(verdict.evidenceAgeMs)}.`;
}

/** @param {Borrower} culprit */
function culpritLine(culprit) {
  const { connection, owner, stack, serverId, statement, running, forMs } = culprit;
  const facts = [
    `Culprit: connection #${connection}`,
    serverId !== undefined && `server id ${serverId}`,
    owner !== undefined && `held by ${owner}`,
    stack !== undefined && `at ${placeOf(stack)}`,
    doing(culprit) || `held for ${duration(forMs)}`,
  ];
  return element(
    'p',
    { id: 'culprit' },
    ' ',
    facts.filter(Boolean).join(', '),
    statement === undefined ? '.' : running ? ': ' : ', after ',
    statement !== undefined && element('code', {}, statement),
  );
}

/**
 * @param {PoolSummary} pool
 * @returns {Banner}
 */
export function aboutPool({ verdict, stat }) {
  const { condition, advice, forMs, culprit, failure } = verdict;
  const { level, headline } = wordsFor(verdict);
  const facts = [
    condition === 'stuck' && forMs !== undefined && `No connection has come back for ${duration(forMs)}.`,
    failure && sentence(failure.kind),
    stat.waiting > 0 && `${number(stat.waiting)} waiting.`,
    // The advice on a failed connect says when that was.
    condition !== 'unreachable' && condition !== 'limited' && evidenceOf(verdict),
  ];
  const more = [
    culprit !== undefined && culpritLine(culprit),
    advice !== '' && element('p', {}, ` ${advice}`),
  ];
  return { level, headline, detail: facts.filter(Boolean).join(' '), more };
}

/**
 * @param {readonly ListedPool[]} pools The worst first.
 * @returns {Banner}
 */
export function aboutAll(pools) {
  if (pools.length === 0)
    return { level: 'unknown', headline: 'No pools.', detail: 'The registry is empty.' };
  const marks = new Map();
  for (const { verdict } of pools) {
    const { mark } = wordsFor(verdict);
    marks.set(mark, (marks.get(mark) ?? 0) + 1);
  }
  const detail = `${[...marks].map(([mark, count]) => `${number(count)}\u00a0${mark}`).join(', ')}.`;
  const levels = pools.map(({ verdict }) => wordsFor(verdict).level);
  const level = /** @type {const} */ (['bad', 'warning', 'good']).find((each) => levels.includes(each));
  const { length } = pools.filter(needsAttention);
  const headline =
    length === 0
      ? `No trouble seen in ${number(pools.length)} pools.`
      : `${number(length)} of ${number(pools.length)} pools ${length === 1 ? 'needs' : 'need'} attention.`;
  return { level: level ?? 'unknown', headline, detail };
}

/** @type {Banner} */
export const NO_SUCH_POOL = {
  level: 'unknown',
  headline: 'There is no such pool.',
  detail: 'It has been removed from the registry, or was never in it.',
};

/** @param {Banner} banner */
export function showBanner({ level, headline, detail, more = [] }) {
  const verdict = byId('verdict');
  verdict.dataset.level = level;
  const first = element('p', {}, element('b', {}, headline), ` ${detail}`);
  show(verdict, [first, ...more.filter((line) => line !== false)]);
}
