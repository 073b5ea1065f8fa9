/** @import { ListedPool } from '../report.js' */
import { evidenceOf } from './banner.js';
import { needsAttention, wordsFor } from './conditions.js';
import { byId, element } from './dom.js';
import { CAUSES, inUse, number, rate, sentence } from './format.js';
import { showRows } from './rows.js';

/** So that `tenant-9` comes before `tenant-10`. */
const { compare } = new Intl.Collator('en', { numeric: true });

/** @param {readonly ListedPool[]} pools */
export function worstFirst(pools) {
  /** @param {ListedPool} pool */
  const hasFailures = ({ failedWaits, failedStatements }) => Number(failedWaits + failedStatements > 0);
  return pools.toSorted(
    (a, b) =>
      Number(needsAttention(b)) - Number(needsAttention(a)) ||
      a.rank - b.rank ||
      hasFailures(b) - hasFailures(a) ||
      compare(a.name, b.name),
  );
}

/** @param {ListedPool} pool */
function why({ verdict }) {
  const { condition, likelyCause, culprit, failure } = verdict;
  const { headline, evidence } = wordsFor(verdict);
  if (failure) return `${sentence(failure.kind)} ${evidenceOf(verdict)}`;
  if (!likelyCause)
    return condition === 'ok' || condition === 'quiet' || evidence ? evidenceOf(verdict) : headline;
  const serverId = culprit?.serverId !== undefined && `server id ${culprit.serverId}`;
  return sentence([CAUSES[likelyCause], culprit?.owner, serverId].filter(Boolean).join(', '));
}

/**
 * @param {string} label
 * @param {string} text
 * @param {Level} [level]
 * @typedef {import('./conditions.js').Level} Level
 */
const figure = (label, text, level) =>
  element(
    'span',
    { class: text === '0' ? 'figure zero' : 'figure', 'data-label': label, 'data-level': level },
    text,
  );

/** @param {ListedPool} pool */
function poolRow(pool) {
  const { key, name, verdict, stat, perSecond, failedWaits, failedStatements } = pool;
  const { level, mark } = wordsFor(verdict);
  return element(
    'a',
    { 'data-key': key, 'data-level': level, href: `#${encodeURIComponent(key)}` },
    element('span', { class: 'mark' }, mark),
    element('span', { class: 'pool' }, name),
    element('span', { class: 'why' }, why(pool)),
    figure('in use', inUse(stat)),
    figure('waiting', number(stat.waiting), stat.waiting > 0 ? 'warning' : undefined),
    figure('checkouts / s', rate(perSecond)),
    figure('failed waits', number(failedWaits), failedWaits > 0 ? 'bad' : undefined),
    figure('failed statements', number(failedStatements), failedStatements > 0 ? 'bad' : undefined),
  );
}

/** @param {readonly ListedPool[]} pools */
export const showOverview = (pools) => showRows(byId('pools'), pools.map(poolRow));

/**
 * The way back from one pool, which also tells of trouble in the others.
 *
 * @param {readonly ListedPool[]} pools
 * @param {string | undefined} selected
 */
export function showWayBack(pools, selected) {
  const others = pools.filter((pool) => pool.key !== selected && needsAttention(pool));
  const link = byId('all');
  link.dataset.level = others[0] ? wordsFor(others[0].verdict).level : '';
  const trouble =
    others.length === 1 ? ': 1 other needs attention' : `: ${number(others.length)} others need attention`;
  const words = `‹ All pools${others.length > 0 ? trouble : ''}`;
  if (link.textContent !== words) link.textContent = words;
}
