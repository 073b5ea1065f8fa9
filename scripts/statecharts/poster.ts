import type { Chart } from './charts.js';
import { around, boxAt, type Box } from './geometry.js';
import { layOut, type Arrow, type Card } from './layout.js';
import { descendantsOf, groupBy, movesFrom, rulesOf, type Move } from './model.js';
import { drawArrow, drawCard, drawFrames } from './parts.js';
import { arrow, picture, rect, tag, text, wrap } from './svg.js';

/** `label` is the room for the words beside an upright arrow. */
const TIGHT = { width: 164, height: 80, gapX: 110, gapY: 36, label: 170 };
const ROOMY = { width: 190, height: 68, gapX: 140, gapY: 48, label: 110 };
const LEADING = 13;
const KEY =
  'Arrows read EVENT [guard], and the first guard that holds decides. A dot marks the first state, and a double border the last.';

const paragraph = (lines: string[], kind: string, x: number, y: number, leading: number): string[] =>
  lines.map((line, index) => text(line, kind, x, y + index * leading));

function arrowLabel({ line, moves }: Arrow, room: number): string[] {
  const width = line.y1 === line.y2 ? Math.abs(line.x2 - line.x1) - 12 : room;
  return groupBy(moves, (move) => move.event).flatMap((same) => {
    // Alone, an [else] goes without saying.
    const guards = same.map((move) => move.guard).filter((guard) => guard !== '[else]' || same.length > 1);
    return wrap([same[0]!.event, ...guards], width, 11);
  });
}

function noteLines(moves: readonly Move[], width: number): string[] {
  const clauses = groupBy(moves, (move) => move.guard).map((same) =>
    `${same.map((move) => move.event).join(', ')} ${same[0]!.guard}`.trim(),
  );
  return wrap([...clauses.join('; ').split(' '), `→ ${moves[0]!.target}`], width, 10);
}

function card(drawn: Card): string {
  const { node, box, notes } = drawn;
  const [x, width] = [box.left + 11, box.right - box.left - 18];
  const footer = notes.flatMap((moves) => noteLines(moves, width));
  const rules = rulesOf(node).join(' · ');
  const top = box.top + (rules ? 56 : 39);
  return drawCard(
    drawn,
    text(node.key, 'name', x, box.top + 22),
    rules && text(rules, 'event', x, box.top + 39),
    ...paragraph(wrap(node.description?.split(' ') ?? [], width, 12), 'about', x, top, 14),
    ...paragraph(footer, 'note', x, box.bottom - 8 - 12 * (footer.length - 1), 12),
  );
}

/** The transitions that act and leave the state as it is, in two columns. Most of the pool's work is these. */
function decisions({ machine }: Chart, { left, right, bottom }: Box): { parts: string[]; bottom: number } {
  const nodes = descendantsOf(machine.root);
  const keys = nodes.map(({ key }) => key);
  const tables = nodes
    .map((node) =>
      movesFrom(node, keys).filter((move) => move.source === move.target && move.actions.length > 0),
    )
    .filter((moves) => moves.length > 0);
  if (tables.length === 0) return { parts: [], bottom };
  const parts = [text('What each state does without being left', 'heading', left, bottom + 44)];
  const half = tables.reduce((sum, moves) => sum + moves.length + 2, 0) / 2;
  const filled = [0, 0];
  for (const moves of tables) {
    const column = filled[0]! + moves.length / 2 < half ? 0 : 1;
    const x = left + (column * (right - left + 20)) / 2;
    const nextY = (): number => bottom + 74 + 16 * filled[column]!++;
    parts.push(text(moves[0]!.source, 'name', x, nextY()));
    for (const rows of groupBy(moves, (move) => move.event)) {
      rows.forEach(({ event, guard, actions }, index) => {
        const y = nextY();
        if (index === 0) parts.push(text(event, 'event', x, y));
        const lines = wrap(actions.join(', ').split(' '), (right - left) / 2 - 310, 12);
        parts.push(text(guard, 'guard', x + 118, y));
        lines.forEach((line, row) => parts.push(text(line, 'about', x + 304, row === 0 ? y : nextY())));
      });
    }
    nextY();
  }
  return { parts, bottom: bottom + 46 + 16 * Math.max(...filled) };
}

/** The chart for a reader: with descriptions and guards, and a background of its own. */
export function drawPoster(chart: Chart, style: string): string {
  const grid = chart.isRoomy ? ROOMY : TIGHT;
  const layout = layOut(chart, grid);
  const { cards, arrows, frames, exit } = layout;
  const drawing = around(
    [...cards, ...frames].map(({ box }) => box),
    0,
    chart.group ? 0 : 44,
  );
  const table = decisions(chart, drawing);
  const summary = boxAt(chart.summaryPlace, grid);
  const prose = (words: string, size: number): string[] =>
    wrap(words.split(' '), summary.right - summary.left, size);
  const summaryLines = prose(chart.summary, 14);
  const keyLines = prose(KEY, 12);
  const keyTop = summary.top + 26 + 20 * summaryLines.length;
  const bottom = Math.max(table.bottom, keyTop + 16 * (keyLines.length - 1));
  const whole = around([{ ...drawing, bottom }], 22);
  const why = wrap(chart.group?.why.split(' ') ?? [], 190, 12);
  return picture(
    whole,
    `${chart.title}. ${chart.summary}`,
    tag('style', {}, style),
    rect(around([whole], -1), 'paper', 12),
    text(chart.title, 'title', drawing.left, drawing.top + 22),
    ...drawFrames(layout),
    ...paragraph(summaryLines, 'summary', summary.left, summary.top + 14, 20),
    ...paragraph(keyLines, 'about', summary.left, keyTop, 16),
    ...arrows.map((each) => drawArrow(chart, each, arrowLabel(each, grid.label), LEADING)),
    exit
      ? tag(
          'g',
          { class: 'arrow' },
          arrow(exit, 8),
          ...why.map((line, index) => text(line, 'about', exit.x1 - 9, exit.y2 + 20 + 14 * index, 'end')),
        )
      : '',
    ...cards.map(card),
    ...table.parts,
  );
}
