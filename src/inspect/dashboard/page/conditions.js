/** @import { Verdict } from '../report.js' */

/** An answer of the server's that is older than this is no ground for green. */
const OLD_MS = 10_000;

/**
 * For each condition: how grave it is, its mark in the overview, its headline, and what its evidence is.
 *
 * @type {Record<Verdict['condition'], [level: Level, mark: string, headline: string, evidence?: string]>}
 * @typedef {'bad' | 'warning' | 'unknown' | 'good'} Level
 */
const CONDITIONS = {
  stuck: ['bad', 'stuck', 'The pool is exhausted, and stuck.'],
  unreachable: ['bad', 'unreachable', 'The last connect failed.', 'A connect failed'],
  failing: ['bad', 'failing', 'The latest checkouts have all failed.', 'A checkout failed'],
  starved: ['bad', 'starved', "The registry's cap leaves this pool no room."],
  lost: ['bad', 'lost', 'The server may be down.', 'A connection broke'],
  limited: ['warning', 'limited', 'No more connections can be opened.', 'A connect failed'],
  exhausted: ['warning', 'exhausted', 'The pool is exhausted.'],
  'slow-server': ['warning', 'slow server', 'The server is slow to answer.'],
  'held-back': ['warning', 'held back', 'Held back.'],
  closing: ['warning', 'closing', 'Closing.'],
  closed: ['unknown', 'closed', 'Closed.'],
  quiet: ['unknown', 'quiet', 'No connection is open.', 'The server last answered'],
  ok: ['good', 'lending', 'Lending.', 'The server last answered'],
};

/** @param {Verdict} verdict */
export function wordsFor({ condition, evidenceAgeMs = 0 }) {
  const [level, mark, headline, evidence] = CONDITIONS[condition];
  return { level: level === 'good' && evidenceAgeMs > OLD_MS ? 'unknown' : level, mark, headline, evidence };
}

/** @param {{ verdict: Verdict }} pool */
export const needsAttention = ({ verdict }) => ['bad', 'warning'].includes(wordsFor(verdict).level);
