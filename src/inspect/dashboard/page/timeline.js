/** @import { Lane, PoolReport, Shares } from '../report.js' */
import { byId, element, show } from './dom.js';
import { number } from './format.js';

/** From the bottom of a lane up. Any other state comes between the two, where it stands out. */
const rank = (/** @type {string} */ state) => (state === 'leased' ? 0 : state === 'idle' ? 2 : 1);
/** The least share of a lane's height that a rare state gets, however brief it was. */
const RARE_SHARE = 30;
/** The states in which nothing is happening. */
const FAINT = ['idle', 'disconnected'];

/** How much of its colour an earlier connection of the lane keeps. */
const EARLIER_ALPHA = 0.4;

/**
 * Each bucket is a column, divided by the time spent in each state.
 *
 * @param {CanvasRenderingContext2D} pen
 * @param {Shares} shares
 * @param {number} buckets
 * @param {Map<string, string>} colours
 * @param {number} alpha
 */
function paintShares(pen, shares, buckets, colours, alpha) {
  const { width, height } = pen.canvas;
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
      pen.globalAlpha = alpha * (FAINT.includes(state) ? 0.28 : 1);
      pen.fillRect(edge(bucket), top, edge(bucket + 1) - edge(bucket), bottom - top);
      bottom = top;
    });
  }
}

/**
 * A line where each connection took the lane over, and the number of each earlier one that has room for it.
 *
 * @param {CanvasRenderingContext2D} pen
 * @param {NonNullable<Lane['earlier']>['starts']} starts
 * @param {number} buckets
 */
function markConnections(pen, starts, buckets) {
  const { width, height } = pen.canvas;
  const edge = (/** @type {number} */ bucket) => Math.round((bucket * width) / buckets);
  pen.globalAlpha = 1;
  pen.fillStyle = getComputedStyle(pen.canvas).color;
  pen.font = `${Math.min(height, 11 * devicePixelRatio)}px sans-serif`;
  pen.textBaseline = 'middle';
  starts.forEach(([connection, bucket], place) => {
    const [left, next] = [edge(bucket), starts[place + 1]];
    const label = ` #${connection} `;
    const hasRoom = next && edge(next[1]) - left > pen.measureText(label).width;
    if (bucket > 0 && (hasRoom || !next)) pen.fillRect(left, 0, devicePixelRatio, height);
    if (hasRoom) pen.fillText(label, left, height / 2 + devicePixelRatio);
  });
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Lane} lane
 * @param {number} buckets
 * @param {Map<string, string>} colours
 */
function paint(canvas, { shares, earlier }, buckets, colours) {
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext('2d'));
  if (earlier) paintShares(pen, earlier.shares, buckets, colours, EARLIER_ALPHA);
  paintShares(pen, shares, buckets, colours, 1);
  if (earlier) markConnections(pen, earlier.starts, buckets);
}

/** @param {PoolReport} pool */
export function showTimeline({ timeline: { lanes, buckets, bucketMs }, counts }) {
  const states = Object.keys(counts).filter((state) =>
    lanes.some(({ shares, earlier }) => state in shares || state in (earlier?.shares ?? {})),
  );
  const legend = byId('legend');
  const keys = states.map((state) => element('span', { class: 'key', 'data-state': state }, state));
  if (lanes.some(({ earlier }) => earlier)) keys.unshift(element('span', {}, 'faint: an earlier connection'));
  show(legend, keys);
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
