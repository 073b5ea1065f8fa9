import type { Chart } from './charts.js';
import type { Arrow, Card, Layout } from './layout.js';
import type { Move } from './model.js';
import { arrow, escape, rect, tag, text } from './svg.js';

export const describeMove = ({ event, guard, target }: Move): string =>
  [event, guard, '→', target].filter(Boolean).join(' ');

/** Alone, an arrow runs through the middle of its label. One of a pair has it on its outer side. */
function label({ line: { x1, y1, x2, y2 }, isPaired }: Arrow, lines: string[], leading: number): string[] {
  const [x, y] = [(x1 + x2) / 2, (y1 + y2) / 2];
  return lines.map((line, index) => {
    const kind = line.startsWith('[') ? 'guard' : 'event';
    if (x1 === x2) {
      const side = isPaired && y1 < y2 ? -1 : 1;
      const offset = (index - (lines.length - 1) / 2 + 0.3) * leading;
      return text(line, kind, x + 8 * side, y + offset, side < 0 ? 'end' : undefined);
    }
    const above = isPaired ? (x1 < x2 ? lines.length : 0) : Math.ceil(lines.length / 2);
    const offset = (index - above + 1) * leading + (index < above ? -5 : 0);
    return text(line, kind, x, y + offset, 'middle');
  });
}

export function drawArrow(chart: Chart, drawn: Arrow, lines: string[], leading: number): string {
  const { source, target } = drawn.moves[0]!;
  const isUsual = chart.usual.includes(source) && chart.usual.includes(target);
  return tag(
    'g',
    { class: isUsual ? 'arrow usual' : 'arrow', 'data-from': source },
    tag('title', {}, escape(drawn.moves.map(describeMove).join('\n'))),
    arrow(drawn.line, leading * (isUsual ? 0.85 : 0.6)),
    ...label(drawn, lines, leading),
  );
}

export function drawCard({ node, box }: Card, ...contents: string[]): string {
  const isInitial = node.parent?.initial.target[0] === node;
  const inner = { left: box.left + 3, top: box.top + 3, right: box.right - 3, bottom: box.bottom - 3 };
  return tag(
    'g',
    { class: 'state', 'data-state': node.key },
    rect(box, 'card', 8),
    node.type === 'final' ? rect(inner, 'final', 5) : '',
    isInitial ? tag('circle', { class: 'initial', cx: box.left + 1.5, cy: box.top + 1.5, r: 5 }) : '',
    ...contents,
  );
}

export function drawFrames({ frames }: Layout): string[] {
  return frames.map(({ label, box, notes }) => {
    const frame = rect(box, 'frame', 12) + text(label, 'region', box.left + 12, box.top + 15);
    if (notes.length === 0) return frame;
    const lines = notes.flat().map(describeMove);
    const tooltip = tag('title', {}, escape(lines.join('\n')));
    const note = text(lines.join('; '), 'note', box.right - 12, box.top + 15, 'end');
    return frame + tag('g', { 'data-from': label }, tooltip, note);
  });
}
