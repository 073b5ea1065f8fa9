import { setTimeout as sleep } from 'node:timers/promises';
import { createPool, type Pool } from 'leasehold';
import { startDashboard } from 'leasehold/inspect';
import type { Db } from '../sql.js';
import { runExample } from '../run.js';
import { audit } from './audit.js';
import { Bank } from './bank.js';
import { openInBrowser, printCheck, table } from './display.js';
import { readOptions } from './options.js';
import { Workers, WORKERS } from './workers.js';

const options = readOptions();

/** Runs the workers, kills backends under them, and shows the pool's counts. Gives the confirmed transfers. */
async function badNight(pool: Pool<Db>, bank: Bank, admin: Db, interrupted: AbortSignal): Promise<number[]> {
  const workers = new Workers(pool, bank);
  const { counts, confirmed } = workers;
  let [reclaimed, killed] = [0, 0];
  pool.on('leak', () => reclaimed++);
  console.log(
    `${WORKERS} workers make bank transfers on a pool of ${pool.size}, for ${options.seconds} s.\n` +
      'Some leak their lease, and some die inside a transaction.' +
      (bank.dialect === 'postgres' ? ' The server kills some backends.' : ''),
  );

  const began = performance.now();
  const elapsed = (): number => (performance.now() - began) / 1000;
  const printRow = table();
  let isOver = false;
  const working = workers.run(() => !isOver);
  try {
    while (!interrupted.aborted && elapsed() < options.seconds) {
      await sleep(500);
      const { busy, idle, waiting, connecting } = pool.stat();
      const { leaked, died } = counts;
      const second = Number(elapsed().toFixed(1));
      printRow({
        second,
        busy,
        idle,
        waiting,
        connecting,
        transfers: confirmed.length,
        leaked,
        died,
        killed,
      });
      if (!interrupted.aborted) killed += await bank.terminateBackend(admin);
    }
  } finally {
    isOver = true;
    // Closing lets the waiters finish, which is not worth the wait once the database may be gone.
    await pool.close({ timeoutMs: elapsed() < options.seconds ? 0 : 5000 });
    await working;
  }
  if (interrupted.aborted) return confirmed;
  console.log(
    `\nThe pool took back ${reclaimed} connections from workers who leaked or died, and refused ` +
      `${counts.refused} writes from the dead.\n${killed} backends were killed. ` +
      `${counts.failed} transfers failed, and ${counts.timedOut} timed out in the queue.\n`,
  );
  return confirmed;
}

await runExample(async ({ adapter, dialect, isThrowaway, interrupted }) => {
  const bank = new Bank(dialect);
  await using pool = createPool({
    adapter,
    name: 'bank',
    size: 5,
    onConnect: (db) => bank.markConnection(db),
  });
  await using adminPool = createPool({ adapter, name: 'admin', size: 1 });
  const admin = adminPool.proxy();
  const dashboard = options.dashboard ? await startDashboard(pool) : undefined;
  if (dashboard) openInBrowser(dashboard.url);

  await bank.open(admin);
  try {
    const confirmed = await badNight(pool, bank, admin, interrupted);
    if (interrupted.aborted) return;
    const checks = await audit(admin, bank, confirmed);
    checks.forEach(printCheck);
    if (!checks.every((check) => check.passed)) process.exitCode = 1;
  } finally {
    await dashboard?.close();
    if (!isThrowaway) await bank.drop(admin);
  }
});
