// npm run soak -- [minutes]. Bank transfers on a throwaway PostgreSQL, with a fault every few seconds.
import { setTimeout as sleep } from 'node:timers/promises';
import { startPostgres } from '../../test/support/postgres.ts';
import { startTcpProxy } from '../../test/support/tcp-proxy.ts';
import { median, settledHeap } from '../measure.js';
import { Books, SCHEMA } from './books.js';
import { faultsOf, pick } from './faults.js';

const SIZE = 10;
const CALLERS = 40;
const AUDITS = 30;
const HANG_MS = 60_000;
const MOST_HEAP_GROWTH = 1.1;

const minutes = Number(process.argv[2] ?? 30);
if (!(minutes > 0)) throw new Error('Give the number of minutes, as in: npm run soak -- 5');

// After the faults, whose clock the pool must find in place.
const { Pool } = await import('leasehold/pg');
const { callsOf } = await import('./callers.js');

process.once('SIGINT', () => process.exit(130));
const server = await startPostgres();
await server.query(SCHEMA);
const proxy = await startTcpProxy(server.port);
const pool = new Pool({
  connectionString: proxy.reroute(server.url),
  max: SIZE,
  connectionTimeoutMillis: 5000,
  leasehold: { preparedStatements: true, batchQueries: true, resetSession: 'auto', queryTimeoutMs: 2000 },
});
pool.leasehold.on('leak', () => {});

const books = new Books(server);
const [calls, faults] = [callsOf(pool, books), faultsOf({ server, proxy, pool })];
const counts = { calls: 0, faults: 0, longestMs: 0 };
let isOver = false;

const callers = Array.from({ length: CALLERS }, async () => {
  while (!isOver) {
    const start = performance.now();
    const watchdog = setTimeout(() => books.problem(`A call has hung for ${HANG_MS} ms.`), HANG_MS);
    await pick(calls)().catch(() => sleep(20));
    clearTimeout(watchdog);
    counts.calls++;
    counts.longestMs = Math.max(counts.longestMs, performance.now() - start);
    await sleep(20 * Math.random());
  }
});

const samples = [];
for (let audit = 1; audit <= AUDITS; audit++) {
  const due = performance.now() + (minutes * 60_000) / AUDITS;
  for (; performance.now() < due; counts.faults++) {
    await pick(faults)();
    await sleep(3000 * Math.random());
    // So that forgotten clients are found.
    globalThis.gc();
  }
  await books.audit();
  samples.push({ heapMb: (await settledHeap()) / 1e6, sockets: proxy.openSockets() });
  console.error(`audit ${audit} of ${AUDITS}:`, JSON.stringify({ ...samples.at(-1), ...books.counts }));
}

isOver = true;
await Promise.race([Promise.all(callers), sleep(2 * HANG_MS, undefined, { ref: false })]);
await pool.leasehold.close({ timeoutMs: 2000 });
await books.audit();
await sleep(500);

const heapIn = (from, to) => median(samples.slice(from, to).map(({ heapMb }) => heapMb));
const [earlyHeapMb, lateHeapMb] = [heapIn(5, 10), heapIn(-5)];
const mostSockets = Math.max(...samples.map(({ sockets }) => sockets));
if (lateHeapMb > MOST_HEAP_GROWTH * earlyHeapMb) books.problem('The heap has grown.');
// Each connection may have a cancel under way.
if (mostSockets > 2 * SIZE) books.problem('Sockets have piled up.');
if (proxy.openSockets() > 0) books.problem('Sockets are open after close().');
console.log({ minutes, ...counts, ...books.counts, earlyHeapMb, lateHeapMb, mostSockets });
await Promise.all([proxy.stop(), server.stop()]);
process.exit(books.counts.problems > 0 ? 1 : 0);
