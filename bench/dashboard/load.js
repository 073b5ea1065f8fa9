// One measurement, in a process of its own: a pool at a steady rate. It tells run.ts where the dashboard is, and
// what the rate cost. It runs the build in plain Node, because tsx makes every closure dearer.
import { once } from 'node:events';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { createPool } from 'leasehold';
import { startDashboard } from 'leasehold/inspect';

const PER_SECOND = 100_000;
const SIZE = 10;
const BATCH = 1000;
const WARM_UP_SECONDS = 3;

const [mode, seconds] = process.argv.slice(2);
const pool = createPool({ adapter: { connect: () => ({}), disconnect() {} }, size: SIZE });
const dashboard = mode === 'off' ? undefined : await startDashboard(pool);
process.send({ url: dashboard?.url });
await once(process, 'message');

async function borrow(times) {
  for (let done = 0; done < times; done++) (await pool.checkout()).release();
}

/** Twice as many borrowers as connections, so that there are waiters. Returns how many checkouts were made. */
async function run(forSeconds) {
  const startedAt = performance.now();
  let made = 0;
  for (let elapsedMs = 0; elapsedMs < forSeconds * 1000; elapsedMs = performance.now() - startedAt) {
    if (made > (elapsedMs * PER_SECOND) / 1000) await sleep(5);
    else {
      await Promise.all(Array.from({ length: 2 * SIZE }, () => borrow(BATCH / (2 * SIZE))));
      made += BATCH;
      await setImmediate();
    }
  }
  return made;
}

function retainedMb() {
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return (heapUsed + external) / 2 ** 20;
}

await run(WARM_UP_SECONDS);
const stretches = [];
while (stretches.length < 2) {
  const [cpu, startedAt] = [process.cpuUsage(), performance.now()];
  const made = await run(Number(seconds));
  const { user, system } = process.cpuUsage(cpu);
  const elapsedMs = performance.now() - startedAt;
  stretches.push({ made, elapsedMs, cpuMs: (user + system) / 1000, retainedMb: retainedMb() });
}
process.send(stretches, () => process.disconnect());
