import { byId } from './dom.js';
import { clock, duration } from './format.js';

/**
 * The process that last answered, and what the page then said. It is kept in the tab's storage, so that a reload
 * does not hide a restart.
 *
 * @typedef {{ pid: string, origin: string, seenAt: number, headline: string }} Sighting
 */
const STORED = 'leasehold';

/** @type {Sighting | undefined} */
let last;
let restarts = 0;
try {
  last = JSON.parse(sessionStorage.getItem(STORED) ?? 'null') ?? undefined;
} catch {
  // A browser may refuse all storage.
}
addEventListener('pagehide', () => {
  try {
    if (last) sessionStorage.setItem(STORED, JSON.stringify(last));
  } catch {
    // As above.
  }
});

/**
 * @param {Sighting} before
 * @param {string} pid
 * @param {number} startedAt
 */
function tellOfChange(before, pid, startedAt) {
  // One that was up when the other last answered is no successor: a proxy may be sharing out the requests.
  const isRestart = startedAt > before.seenAt - 1000;
  if (isRestart) restarts++;
  const change = isRestart
    ? `The process restarted at ${clock(startedAt)}${restarts > 1 ? `, for the ${ordinal(restarts)} time` : ''}`
    : 'Another process is answering';
  byId('restart-words').textContent =
    `${change} (pid ${before.pid}, now ${pid}). The figures below are the new one's alone. ` +
    `Last seen, at ${clock(before.seenAt)}: ${before.headline}`;
  byId('restart').hidden = false;
}

/** @param {number} count */
function ordinal(count) {
  const endings = /** @type {Record<string, string>} */ ({ one: 'st', two: 'nd', few: 'rd', other: 'th' });
  return `${count}${endings[new Intl.PluralRules('en', { type: 'ordinal' }).select(count)]}`;
}

/**
 * Shows which process has answered, and says so if it is not the one that answered before.
 *
 * @param {string} header Its pid, the time at which it started by its own clock, and for how long it has run.
 * @param {string} headline
 */
export function noteProcess(header, headline) {
  const [pid = '', origin = '', upMs] = header.split(' ');
  const now = Date.now();
  if (last && (last.pid !== pid || last.origin !== origin)) tellOfChange(last, pid, now - Number(upMs));
  last = { pid, origin, seenAt: now, headline };
  byId('process').textContent = `pid ${pid}, up ${duration(Number(upMs)).replace(/\.\d s/, ' s')}`;
}

byId('dismiss').addEventListener('click', () => (byId('restart').hidden = true));
