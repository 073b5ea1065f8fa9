// npm run build && npx tsx bench/overload.js [--seconds 10] [--loads 0.5,1,2,5,10] [--chart file.svg]
// Callers come at a fixed rate, whether or not earlier ones are done, and each gives up after a second. A call counts
// if its answer comes before that. Capacity is what pg.Pool does with one caller for each connection.
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Pool } from 'leasehold/pg';
import pg from 'pg';
import { startPostgres } from '../test/support/postgres.ts';
import { plot } from './overload-plot.js';

const SIZE = 10;
const QUERY = 'select pg_sleep(0.05)';
const PATIENCE_MS = 1000;
const TARGET_MS = 50;
/** Not counted, so that the figure is that of a lasting overload and not of its first second. */
const ONSET_MS = 2000;
const [MUST, GOAL] = [0.7, 0.95];

const OURS = `Leasehold, queueTargetMs: ${TARGET_MS}`;
const ENTRANTS = {
  'pg.Pool': (config) => new pg.Pool(config),
  'pg.Pool, 1 s timeout': (config) => new pg.Pool({ ...config, connectionTimeoutMillis: PATIENCE_MS }),
  'Leasehold, 1 s timeout': (config) => new Pool({ ...config, connectionTimeoutMillis: PATIENCE_MS }),
  [OURS]: (config) => new Pool({ ...config, leasehold: { queueTargetMs: TARGET_MS } }),
};

const { values: options } = parseArgs({
  options: {
    seconds: { type: 'string', default: '10' },
    loads: { type: 'string', default: '0.5,1,1.5,2,5,10' },
    chart: { type: 'string', default: 'docs/images/overload.svg' },
  },
});
const lengthMs = 1000 * Number(options.seconds);
const loads = options.loads.split(',').map(Number);
if (![lengthMs, ...loads].every((number) => number > 0)) {
  console.error('--seconds takes a number above 0, and --loads such numbers with commas between them.');
  process.exit(2);
}

async function withWarmPool(make, connectionString, work) {
  const pool = make({ connectionString, max: SIZE });
  await Promise.all(Array.from({ length: SIZE }, () => pool.query(QUERY)));
  return work(pool).finally(() => pool.end());
}

async function capacityOf(pool) {
  const start = performance.now();
  let done = 0;
  const caller = async () => {
    for (; performance.now() - start < ONSET_MS; done++) await pool.query(QUERY);
  };
  await Promise.all(Array.from({ length: SIZE }, caller));
  return (1000 * done) / (performance.now() - start);
}

/** Gives the times of the calls that were answered in time. */
async function offer(pool, perSecond) {
  const start = performance.now();
  const end = start + ONSET_MS + lengthMs;
  const times = [];
  const calls = [];
  const call = async () => {
    const calledAt = performance.now();
    const client = await pool.connect();
    // What is left in the queue at the end is not run, or draining it would take minutes.
    if (performance.now() < end) await client.query(QUERY);
    client.release();
    const now = performance.now();
    if (now >= start + ONSET_MS && now < end && now - calledAt <= PATIENCE_MS) times.push(now - calledAt);
  };
  while (performance.now() < end) {
    while (calls.length < ((performance.now() - start) * perSecond) / 1000)
      calls.push(call().catch(() => {}));
    await sleep(1);
  }
  await Promise.all(calls);
  return times.sort((a, b) => a - b);
}

const percent = (share) => `${Math.round(100 * share)}%`;
const server = await startPostgres();
try {
  const capacity = await withWarmPool(ENTRANTS['pg.Pool'], server.url, capacityOf);
  console.log(
    `Capacity: ${Math.round(capacity)} calls a second. Share of it that is answered in time (median time):`,
  );
  const lines = [];
  const table = {};
  for (const [name, make] of Object.entries(ENTRANTS)) {
    const shares = [];
    table[name] = {};
    for (const load of loads) {
      const times = await withWarmPool(make, server.url, (pool) => offer(pool, load * capacity));
      shares.push((1000 * times.length) / lengthMs / capacity);
      const median = times.length > 0 ? ` (${Math.round(times[times.length >> 1])} ms)` : '';
      table[name][`${load}×`] = percent(shares.at(-1)) + median;
    }
    lines.push({ name, shares });
  }
  console.table(table);
  writeFileSync(options.chart, plot(loads, lines));

  const worst = Math.min(...lines.at(-1).shares.filter((_, index) => loads[index] >= 2));
  if (worst < Infinity) {
    console.log(
      `${OURS}: at least ${percent(worst)} from 2× on. It must be ${percent(MUST)}; the goal is ${percent(GOAL)}.`,
    );
  }
  process.exitCode = worst < MUST ? 1 : 0;
} finally {
  await server.stop();
}
