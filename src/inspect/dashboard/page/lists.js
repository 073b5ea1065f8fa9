/** @import { Borrower, PoolReport, Recent } from '../report.js' */
import { byId, element, show } from './dom.js';
import { ago, duration, number, placeOf } from './format.js';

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
 * @param {Borrower} borrower
 * @param {string} label
 * @param {number} longestMs
 */
function borrowerRow({ state, owner, forMs, stack }, label, longestMs) {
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
  ];
  return row(label, cells, stack ?? '');
}

/** @param {Recent[number]} incident */
function backgroundOf({ holders, failure }) {
  const parts = holders.map(({ connection, owner, forMs, stack }) => [
    `#${connection} held for ${duration(forMs)} by ${owner ?? 'no owner'}`,
    stack,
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
    const { id, reason, connection, forMs = 0, holders, failure, agoMs, times } = incident;
    const about = {
      leaks: `#${connection} ${holders[0]?.owner ?? placeOf(holders[0]?.stack)}`,
      timeouts: failure?.kind ?? `after ${duration(forMs)}`,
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

  const hint = recordsStacks ? '' : '; set leakWarningMs to see stacks';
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
