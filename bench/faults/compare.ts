// Runs each fault on pg.Pool, postgres.js and Leasehold's drop-in, and prints what happened. An argument picks the faults
// whose names contain it. Exits non-zero if one does not end well on Leasehold.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { startPostgres, type Postgres } from '../../test/support/postgres.js';
import { faults, NOT_IN_POSTGRES_JS } from './faults.js';
import type { Observation } from './stage.js';

const WIDTHS = [36, 46, 40];

async function observe(fault: string, poolName: string, server: Postgres): Promise<Observation> {
  const child = fork(new URL('run-fault.ts', import.meta.url), {
    execArgv: ['--import', 'tsx', '--expose-gc'],
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    timeout: 60_000,
  });
  let observation: Observation | undefined;
  let stderr = '';
  child.stderr!.on('data', (chunk) => (stderr += chunk));
  child.on('message', async (message: { observation?: Observation; downMs?: number }) => {
    if (message.observation) return void (observation = message.observation);
    await server.restart({ downMs: message.downMs });
    if (child.connected) child.send('restarted');
  });
  child.send({ fault, poolName, server: server.options });
  await once(child, 'close');
  if (observation) return observation;
  if (child.killed) return { endedWell: false, saw: 'never finishes' };
  const cause = /Unhandled 'error' event|^\w*[Ee]rror\b.*/m.exec(stderr)?.[0];
  return { endedWell: false, saw: `process crashes: ${cause}` };
}

const printRow = (...cells: string[]) =>
  console.log(cells.map((cell, column) => cell.padEnd(WIDTHS[column] ?? 0)).join(' | '));
const cell = ({ endedWell, saw }: Observation) => `${endedWell ? 'ok ' : 'BAD'} ${saw}`;

const filter = process.argv[2] ?? '';
const chosen = Object.keys(faults).filter((fault) => fault.includes(filter));
if (chosen.length === 0) {
  console.error(
    `No fault's name contains "${filter}". The faults are:\n  ${Object.keys(faults).join('\n  ')}`,
  );
  process.exit(2);
}

process.once('SIGINT', () => process.exit(130));
const server = await startPostgres();
try {
  printRow('fault', 'pg.Pool', 'postgres.js', 'Leasehold');
  printRow(...[...WIDTHS, 40].map((width) => '-'.repeat(width)));
  for (const fault of chosen) {
    const pgPool = cell(await observe(fault, 'pg.Pool', server));
    const postgresJs = NOT_IN_POSTGRES_JS.includes(fault)
      ? '    has no such call'
      : cell(await observe(fault, 'postgres.js', server));
    const ours = await observe(fault, 'Leasehold', server);
    printRow(fault, pgPool, postgresJs, cell(ours));
    if (!ours.endedWell) process.exitCode = 1;
  }
} finally {
  await server.stop();
}
