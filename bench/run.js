// npm run bench -- [--rounds 5] [--chart file.svg] [workload…]
import { writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { chart } from './chart.js';
import { summarise, table, verdicts } from './report.js';
import { servers } from './servers.js';
import { suite } from './suite.js';
import { runInTurns } from './turns.js';

const { values: options, positionals: ids } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '5' },
    chart: { type: 'string', default: 'bench/result.svg' },
  },
});
/** `drizzle` names each workload whose id begins with `drizzle-`. */
const isNamed = ({ id }, name) => id === name || id.startsWith(`${name}-`);
const unknown = ids.find((name) => !suite.some((workload) => isNamed(workload, name)));
if (unknown || !/^[1-9]\d*$/.test(options.rounds)) {
  console.error(
    unknown
      ? `No workload "${unknown}". They are: ${suite.map(({ id }) => id).join(', ')}.`
      : '--rounds takes a whole number from 1.',
  );
  process.exit(2);
}

function showProgress(text) {
  process.stderr.write(process.stderr.isTTY ? `\r\x1b[K${text}` : text && `${text}\n`);
}

/** Each round starts with another entrant, so that none always goes first. */
async function runRounds({ id, entrants, task }, rounds, url) {
  const results = new Map(entrants.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    showProgress(`${id}: round ${round + 1} of ${rounds}`);
    const order = entrants.map((_, place) => entrants[(round + place) % entrants.length]);
    const figures = await runInTurns(order.map((name) => task(name, url)));
    order.forEach((name, place) => results.get(name).push(figures[place]));
  }
  showProgress('');
  return results;
}

const machine = `Node ${process.versions.node}, ${availableParallelism()} cores of ${cpus()[0].model.trim()}`;
console.log(`${machine}. Figures are medians, and ratios are to the best peer.`);
const charted = [];
for (const workload of suite.filter((each) => ids.length === 0 || ids.some((name) => isNamed(each, name)))) {
  const rounds = workload.rounds?.(Number(options.rounds)) ?? Number(options.rounds);
  console.log(`\n### ${workload.title} (${rounds} round${rounds > 1 ? 's' : ''})`);
  const server = await servers[workload.server]?.().catch((error) =>
    console.log(`\nNot run: ${error.message}`),
  );
  if (workload.server && !server) continue;
  const results = await runRounds(workload, rounds, server?.url).finally(() => server?.stop());
  for (const figure of workload.figures) {
    const rows = summarise(workload, figure, results);
    console.log(`\n${table(figure, rows)}`);
    for (const { target, met, isGoal } of verdicts(figure, rows)) {
      console.log(`\n${target}: ${met ? 'met' : 'MISSED'}.`);
      if (!met && !isGoal) process.exitCode = 1;
    }
    if (workload.isCharted) charted.push({ title: workload.title, rows });
  }
}
if (charted.length > 0) {
  const caption = `Cycles a second: median and range of ${options.rounds} rounds. ${machine}.`;
  writeFileSync(options.chart, chart(charted, caption));
  console.log(`\nChart: ${options.chart}`);
}
