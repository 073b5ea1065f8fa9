/** @import { Lane, PoolReport } from '../report.js' */
import { byId, element, show } from './dom.js';
import { number } from './format.js';

/** From the bottom of a lane up. Any other state comes between the two, where it stands out. */
const rank = (/** @type {string} */ state) => (state === 'leased' ? 0 : state === 'idle' ? 2 : 1);
/** The least share of a lane's height that a rare state gets, however brief it was. */
const RARE_SHARE = 30;
/** The states in which nothing is happening. */
const FAINT = ['idle', 'disconnected'];

/**
 * Each bucket is a column, divided by the time spent in each state.
 *
 * @param {HTMLCanvasElement} canvas
 * @param {Lane} lane
 * @param {number} buckets
 * @param {Map<string, string>} colours
 */
function paint(canvas, { shares }, buckets, colours) {
  const width = (canvas.width = Math.round(canvas.clientWidth * devicePixelRatio));
  const height = (canvas.height = Math.round(canvas.clientHeight * devicePixelRatio));
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext('2d'));
  const states = Object.keys(shares).sort((a, b) => rank(a) - rank(b));
  const edge = (/** @type {number} */ bucket) => Math.round((bucket * width) / buckets);
  for (let bucket = 0; bucket < buckets; bucket++) {
    const weights = states.map((state) => {
      const share = shares[state]?.[bucket] ?? 0;
      return share > 0 && rank(state) === 1 ? Math.max(RARE_SHARE, share) : share;
    });
    const total = weights.reduce((sum, weight) => sum + weight, 0);
    let [stacked, bottom] = [0, height];
    states.forEach((state, index) => {
      if (!weights[index]) return;
      const top = Math.round(height * (1 - (stacked += weights[index]) / total));
      pen.fillStyle = colours.get(state) ?? '';
      pen.globalAlpha = FAINT.includes(state) ? 0.28 : 1;
      pen.fillRect(edge(bucket), top, edge(bucket + 1) - edge(bucket), bottom - top);
      bottom = top;
    });
  }
}

/** @param {PoolReport} pool */
export function showTimeline({ timeline: { lanes, buckets, bucketMs }, counts }) {
  const states = Object.keys(counts).filter((state) => lanes.some((lane) => state in lane.shares));
  const legend = byId('legend');
  show(
    legend,
    states.map((state) => element('span', { class: 'key', 'data-state': state }, state)),
  );
  const colours = new Map(
    [...legend.children].map((key) => [key.textContent, getComputedStyle(key).getPropertyValue('--tone')]),
  );

  const timeline = byId('timeline');
  timeline.className = lanes.length > 24 ? 'dense' : '';
  const rows = lanes.map(({ connection, state }) =>
    element(
      'div',
      { class: 'lane', 'data-state': state },
      element('span', {}, `#${connection}`),
      element('canvas', { role: 'img', 'aria-label': `The recent states of connection ${connection}` }),
      element('span', { class: 'key' }, state),
    ),
  );
  show(timeline, rows);
  const canvases = timeline.querySelectorAll('canvas');
  lanes.forEach((lane, index) =>
    paint(/** @type {HTMLCanvasElement} */ (canvases[index]), lane, buckets, colours),
  );

  const seconds = (buckets * bucketMs) / 1000;
  const ticks = [3, 2, 1].map((thirds) => `${(seconds * thirds) / 3} s ago`);
  show(
    byId('axis'),
    [...ticks, 'now'].map((tick) => element('span', {}, tick)),
  );
  const slots = Object.entries(counts).reduce(
    (sum, [state, count]) => sum + (state === 'gone' ? 0 : count),
    0,
  );
  const undrawn = slots - lanes.filter((lane) => lane.state !== 'gone').length;
  byId('undrawn').textContent =
    undrawn > 0
      ? `${number(undrawn)} more connections have no lane.`
      : lanes.length > 0
        ? ''
        : 'No connection has been open lately.';
}
