import type { Chart } from './charts.js';
import { around } from './geometry.js';
import { layOut, type Arrow, type Card } from './layout.js';
import { rulesOf } from './model.js';
import { describeMove, drawArrow, drawCard, drawFrames } from './parts.js';
import { arrow, escape, picture, tag, text } from './svg.js';

const GRID = { width: 110, height: 32, gapX: 90, gapY: 22 };

/** One event, and a mark if the tooltip has more. */
function arrowLabel({ moves }: Arrow): string[] {
  const [first, ...others] = new Set(moves.map((move) => move.event));
  return [others.length > 0 ? `${first}…` : first!];
}

/** The downward arrow of a pair has its label on its left, where it may reach past the cards. */
function roomOnTheLeft(drawn: Arrow) {
  const { x1, y1, x2, y2 } = drawn.line;
  if (!drawn.isPaired || x1 !== x2 || y1 > y2) return [];
  return [{ left: x1 - 8 - 5.4 * arrowLabel(drawn)[0]!.length, right: x1, top: y1, bottom: y2 }];
}

function card(drawn: Card): string {
  const { node, box, notes } = drawn;
  const y = box.top + Math.min(20, (box.bottom - box.top) / 2 + 4.5);
  return drawCard(
    drawn,
    tag(
      'title',
      {},
      escape([node.description, ...rulesOf(node), ...notes.flat().map(describeMove)].join('\n')),
    ),
    text(node.key, 'name', box.left + 9, y),
    text('', 'count', box.right - 9, y, 'end'),
  );
}

/** The chart for the dashboard: small, with room for a count on each state, and styled by the page. */
export function drawGauge(chart: Chart): string {
  const layout = layOut(chart, GRID);
  const { cards, arrows, frames, exit } = layout;
  return picture(
    around([...[...cards, ...frames].map(({ box }) => box), ...arrows.flatMap(roomOnTheLeft)], 4),
    chart.title,
    ...drawFrames(layout),
    ...arrows.map((each) => drawArrow(chart, each, arrowLabel(each), 10)),
    exit ? tag('g', { class: 'arrow' }, tag('title', {}, escape(chart.group!.why)), arrow(exit, 6)) : '',
    ...cards.map(card),
  );
}
