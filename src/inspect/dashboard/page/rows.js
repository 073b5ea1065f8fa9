import { byId, show } from './dom.js';

/** A pointer that has rested this long is no longer about to click. */
const POINTING_MS = 2000;

let pointedAt = -Infinity;
addEventListener('pointermove', () => (pointedAt = performance.now()));

/** @param {Element} row */
const isBeingRead = (row) =>
  row.matches(':focus-within, :has([open])') ||
  (performance.now() - pointedAt < POINTING_MS && row.matches(':hover'));

/** @param {Element} row */
const keyOf = (row) => row.getAttribute('data-key');

/** @param {Element} row */
function ended(row) {
  const copy = /** @type {Element} */ (row.cloneNode(true));
  copy.classList.add('ended');
  return copy;
}

/**
 * Shows a list whose rows each have a `data-key`. A row that is open, focused or pointed at keeps its place, and so
 * do those above it. One of these whose subject has gone stays as it last was, marked as ended.
 *
 * @param {Element} list
 * @param {Element[]} rows
 */
export function showRows(list, rows) {
  const present = [...list.children];
  const held = present.slice(0, present.findLastIndex(isBeingRead) + 1);
  const unplaced = new Map(rows.map((row) => [keyOf(row), row]));
  const first = held.map((old) => {
    const row = unplaced.get(keyOf(old));
    unplaced.delete(keyOf(old));
    return row ?? ended(old);
  });
  show(list, [...first, ...unplaced.values()]);
}

/**
 * Keeps the focused row where it is on the screen, though `change` makes the banner taller or takes a lane away.
 *
 * @param {() => void} change
 */
export function keepingFocusInPlace(change) {
  const row = document.querySelector('[data-key]:focus-within');
  const before = row?.getBoundingClientRect().top ?? -1;
  const banner = byId('verdict');
  banner.style.minHeight = '';
  change();
  if (before < 0 || before > innerHeight || !row?.checkVisibility()) return;
  scrollBy(0, row.getBoundingClientRect().top - before);
  // At the top of the page there is no scrolling further back.
  const shortfall = before - row.getBoundingClientRect().top;
  if (shortfall >= 1) banner.style.minHeight = `${banner.getBoundingClientRect().height + shortfall}px`;
}
