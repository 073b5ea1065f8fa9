/** @import { Borrower, PoolReport, Recent } from '../report.js' */
import { byId, element, show } from './dom.js';
import { ago, CAUSES, doing, duration, number, placeOf } from './format.js';

/** A shorter pause within a transaction is no news. */
const LEFT_OPEN_MS = 1000;

/**
 * @param {string} kind
 * @param {string} text
 */
const cell = (kind, text) => element('span', { class: kind }, text);

/**
 * A row that opens, if there is more to see.
 *
 * @param {string} key
 * @param {(Node | false)[]} cells
 * @param {string} more
 */
function row(key, cells, more) {
  const line = element(more ? 'summary' : 'div', { class: 'row' }, ...cells);
  return element(
    'li',
    { 'data-key': key },
    more ? element('details', {}, line, element('pre', {}, more)) : line,
  );
}

/**
 * The second line of a holder's row.
 *
 * @param {Borrower} holder
 * @returns {Node | false}
 */
function activityLine(holder) {
  const { statement, running, idleMs = 0, inTransaction, serverId } = holder;
  const words = doing(holder);
  const tone = running ? 'leased' : inTransaction && idleMs >= LEFT_OPEN_MS ? 'stolen' : 'gone';
  if (!words && statement === undefined && serverId === undefined) return false;
  return element(
    'span',
    { class: 'activity' },
    words !== '' && element('span', { class: 'reason', 'data-state': tone }, words),
    element('span', { class: 'statement', title: statement }, statement),
    serverId !== undefined && cell('aside', `server id ${serverId}`),
  );
}

/**
 * @param {Borrower} borrower
 * @param {string} label
 * @param {number} longestMs
 */
function borrowerRow(borrower, label, longestMs) {
  const { state, owner, forMs, stack, statement } = borrower;
  const cells = [
    element('span', { class: 'id', 'data-state': state, title: state }, label),
    element('span', { class: owner ? 'who' : 'who aside', title: owner }, owner ?? 'no owner'),
    cell('place', state === 'forgotten' ? `forgotten ${placeOf(stack)}` : placeOf(stack)),
    element('progress', {
      'data-state': state ?? 'probing',
      value: String(forMs),
      max: String(longestMs || 1),
    }),
    cell('time', duration(forMs)),
    activityLine(borrower),
  ];
  return row(label, cells, [statement, stack].filter(Boolean).join('\n'));
}

/** @param {Recent[number]} incident */
function backgroundOf({ holders, failure }) {
  const parts = holders.map((holder) => [
    `#${holder.connection} held for ${duration(holder.forMs)} by ${holder.owner ?? 'no owner'}`,
    [doing(holder), holder.serverId !== undefined && `server id ${holder.serverId}`]
      .filter(Boolean)
      .join(', '),
    holder.statement,
    holder.stack,
  ]);
  if (failure) parts.unshift([failure.kind, failure.stack]);
  return parts.map((lines) => lines.filter(Boolean).join('\n').replaceAll('\n', '\n  ')).join('\n\n');
}

/**
 * @param {'leaks' | 'timeouts' | 'closes'} kind
 * @param {Recent} recent
 */
function showIncidents(kind, recent) {
  const rows = recent.map((incident) => {
    const { id, reason, connection, forMs = 0, holders, failure, likelyCause, agoMs, times } = incident;
    const about = {
      leaks: `#${connection} ${holders[0]?.owner ?? (placeOf(holders[0]?.stack) || holders[0]?.statement) ?? ''}`,
      timeouts: failure?.kind ?? (likelyCause ? CAUSES[likelyCause] : `after ${duration(forMs)}`),
      closes: `#${connection} ${failure?.kind ?? ''}`,
    }[kind];
    const isRoutine = kind === 'closes' && !failure;
    const cells = [
      element('span', { class: 'reason', 'data-state': isRoutine ? 'gone' : 'stolen' }, reason),
      times > 1 && cell('times', `×${number(times)}`),
      element('span', { class: 'what', title: about }, about),
      cell('time aside', ago(agoMs)),
    ];
    return row(String(id), cells, backgroundOf(incident));
  });
  show(byId(kind), rows);
}

/** @param {PoolReport} pool */
export function showLists(pool) {
  const { holders, held, waiters, stat, recordsStacks } = pool;
  const longestMs = holders[0]?.forMs ?? 0;
  show(
    byId('holders'),
    holders.map((each) => borrowerRow(each, `#${each.connection}`, longestMs)),
  );
  const patienceMs = stat.checkoutTimeoutMs || (waiters[0]?.forMs ?? 0);
  show(
    byId('waiters'),
    waiters.map((each, place) => borrowerRow(each, `${place + 1}.`, patienceMs)),
  );

  const hint = recordsStacks ? '' : '; stacks come with leakWarningMs, or after a timeout';
  const which =
    held > holders.length
      ? `the longest ${holders.length} of ${number(held)}`
      : `${number(held)} leased, longest first`;
  byId('holders-note').textContent = which + hint;
  byId('waiters-note').textContent =
    stat.waiting > waiters.length
      ? `the first ${waiters.length} of ${number(stat.waiting)}`
      : 'next to be served first';
  for (const kind of /** @type {const} */ (['leaks', 'timeouts', 'closes'])) showIncidents(kind, pool[kind]);
}
