/** @import { Borrower, HistoryReport, PoolReport, Recent } from '../report.js' */
import { byId, element } from './dom.js';
import { ago, CAUSES, doing, duration, number, placeOf } from './format.js';
import { showRows } from './rows.js';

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
 * @param {string} [kind]
 */
function row(key, cells, more, kind) {
  const line = element(more ? 'summary' : 'div', { class: 'row' }, ...cells);
  return element(
    'li',
    { 'data-key': key, class: kind },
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
 * @param {boolean} [isCulprit]
 */
function borrowerRow(borrower, label, longestMs, isCulprit) {
  const { key = label, state, owner, forMs, stack, statement } = borrower;
  const cells = [
    element('span', { class: 'id', 'data-state': state, title: state }, label),
    element('span', { class: owner ? 'who' : 'who aside' }, owner ?? 'no owner'),
    Boolean(isCulprit) && element('span', { class: 'reason', 'data-state': 'stolen' }, 'culprit'),
    cell('place', state === 'forgotten' ? `forgotten ${placeOf(stack)}` : placeOf(stack)),
    element('progress', {
      'data-state': state ?? 'probing',
      value: String(forMs),
      max: String(longestMs || 1),
    }),
    cell('time', duration(forMs)),
    activityLine(borrower),
  ];
  return row(key, cells, [statement, stack].filter(Boolean).join('\n'), isCulprit ? 'culprit' : undefined);
}

/** @param {Recent[number]} incident */
function backgroundOf({ holders, failure, culprit }) {
  const parts = holders.map((holder) => [
    `${holder.connection === culprit ? 'Culprit: ' : ''}#${holder.connection} held for ${duration(holder.forMs)} by ${holder.owner ?? 'no owner'}`,
    [doing(holder), holder.serverId !== undefined && `server id ${holder.serverId}`]
      .filter(Boolean)
      .join(', '),
    holder.statement,
    holder.stack,
  ]);
  if (failure) parts.unshift([failure.kind, failure.stack]);
  return parts.map((lines) => lines.filter(Boolean).join('\n').replaceAll('\n', '\n  ')).join('\n\n');
}

/** @param {Recent[number]} incident */
function causeOfWait({ failure, likelyCause, culprit, forMs = 0 }) {
  if (!likelyCause) return failure?.kind ?? `after ${duration(forMs)}`;
  return CAUSES[likelyCause] + (culprit === undefined ? '' : `, #${culprit}`);
}

/** @type {Record<keyof HistoryReport, (incident: Recent[number]) => string>} */
const SUBJECTS = {
  leaks: ({ connection, holders: [holder] }) =>
    `#${connection} ${holder?.owner ?? (placeOf(holder?.stack) || holder?.statement) ?? ''}`,
  timeouts: causeOfWait,
  stalls: causeOfWait,
  refusals: ({ failure }) => failure?.kind ?? '',
  failures: ({ failure }) => failure?.kind ?? '',
  closes: ({ connection, failure, times }) =>
    `#${connection}${times > 1 ? ' and others' : ''} ${failure?.kind ?? ''}`,
};

/**
 * @param {keyof HistoryReport} kind
 * @param {Recent[number]} incident
 */
function incidentRow(kind, incident) {
  const { id, reason, failure, agoMs, firstAgoMs, times } = incident;
  const isRoutine = kind === 'closes' && !failure;
  const cells = [
    element('span', { class: 'reason', 'data-state': isRoutine ? 'gone' : 'stolen' }, reason),
    times > 1 && cell('times', `×${number(times)}`),
    cell('what', SUBJECTS[kind](incident)),
    cell('time aside', ago(agoMs)),
  ];
  const background = backgroundOf(incident);
  const when = `${times > 1 ? 'The first of these, ' : 'As it was '}${ago(firstAgoMs)}:`;
  return row(`${kind} ${id}`, cells, background && `${when}\n${background}`);
}

/**
 * @param {PoolReport} pool
 * @param {keyof HistoryReport} list
 * @param {(keyof HistoryReport)[]} others
 */
function showIncidents(pool, list, ...others) {
  const all = [list, ...others].flatMap((kind) => pool[kind].map((incident) => ({ kind, incident })));
  // By when they began, or two floods would keep changing places.
  all.sort((a, b) => a.incident.firstAgoMs - b.incident.firstAgoMs);
  showRows(
    byId(list),
    all.map(({ kind, incident }) => incidentRow(kind, incident)),
  );
}

/** @param {PoolReport} pool */
export function showLists(pool) {
  const { holders, held, waiters, stat, recordsStacks, recordedMs, verdict } = pool;
  const longestMs = Math.max(0, ...holders.map(({ forMs }) => forMs));
  const culprit = verdict.culprit?.connection;
  showRows(
    byId('holders'),
    holders.map((each) => borrowerRow(each, `#${each.connection}`, longestMs, each.connection === culprit)),
  );
  const patienceMs = stat.checkoutTimeoutMs || (waiters[0]?.forMs ?? 0);
  showRows(
    byId('waiters'),
    waiters.map((each, place) => borrowerRow(each, `${place + 1}.`, patienceMs)),
  );

  const hint = recordsStacks ? '' : '; stacks come with leakWarningMs, or after a timeout';
  const count = held > holders.length ? `${holders.length} of ${number(held)}` : number(held);
  byId('holders-note').textContent =
    `${count} leased, ${culprit === undefined ? '' : 'the culprit and then the '}longest first${hint}`;
  byId('waiters-note').textContent =
    stat.waiting > waiters.length
      ? `the first ${waiters.length} of ${number(stat.waiting)}`
      : 'next to be served first';
  byId('recorded').textContent = `recording began ${ago(recordedMs)}`;
  showIncidents(pool, 'timeouts', 'stalls', 'refusals');
  for (const list of /** @type {const} */ (['leaks', 'failures', 'closes'])) showIncidents(pool, list);
}
