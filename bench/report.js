import { median } from './measure.js';

export const format = (value) => Number(value.toPrecision(3)).toLocaleString('en');

/** For one figure: each entrant's median, range and ratio to the best peer's median. */
export function summarise(workload, figure, results) {
  const rows = workload.entrants.map((name) => {
    const values = results.get(name).map((result) => result[figure.key]);
    return { name, median: median(values), low: Math.min(...values), high: Math.max(...values) };
  });
  const peers = rows.filter(({ name }) => workload.peers?.includes(name)).map((row) => row.median);
  const best = peers.length > 0 ? (figure.higherIsBetter ? Math.max : Math.min)(...peers) : undefined;
  return rows.map((row) => ({ ...row, ratio: best && row.median / best }));
}

/**
 * `must` and `goal` bound the first entrant's ratio, or by their names those of several. `[bound, name]` is one on
 * the ratio to that entrant.
 */
export function verdicts({ atMost, must = {}, goal = {}, higherIsBetter }, rows) {
  if (atMost !== undefined)
    return [{ met: rows.every((row) => row.median <= atMost), target: `Target, at most ${format(atMost)}` }];
  const rowOf = (name) => rows.find((row) => row.name === name);
  const judge = (bounds, isGoal) =>
    Object.entries(typeof bounds === 'number' ? { [rows[0].name]: bounds } : bounds).map(([name, given]) => {
      const [bound, peer] = [given].flat();
      const ratio = peer ? rowOf(name).median / rowOf(peer).median : rowOf(name).ratio;
      const wanted = `${higherIsBetter ? 'at least' : 'at most'} ${bound}×${peer ? ` ${peer}` : ''}`;
      return {
        met: higherIsBetter ? ratio >= bound : ratio <= bound,
        target: `${isGoal ? 'Goal' : 'Target'}, ${name} ${wanted} (${ratio.toFixed(2)})`,
        isGoal,
      };
    });
  return [...judge(must, false), ...judge(goal, true)];
}

export function table(figure, rows) {
  const range = ({ low, high }) => (low === high ? '' : `${format(low)} to ${format(high)}`);
  const lines = [
    ['', figure.unit, 'range', 'ratio'],
    ...rows.map((row) => [
      row.name,
      format(row.median),
      range(row),
      row.ratio ? `${row.ratio.toFixed(2)}×` : '',
    ]),
  ];
  const widths = lines[0].map((_, column) => Math.max(3, ...lines.map((line) => line[column].length)));
  const rule = widths.map((width, column) =>
    column === 0 ? '-'.repeat(width) : `${'-'.repeat(width - 1)}:`,
  );
  const pad = (text, column) => (column === 0 ? text.padEnd(widths[0]) : text.padStart(widths[column]));
  return [lines[0], rule, ...lines.slice(1)].map((line) => `| ${line.map(pad).join(' | ')} |`).join('\n');
}
