// Runs each fault on mysql2's pool and on Leasehold's drop-in, and prints what happened. An argument picks the faults
// whose names contain it. Exits non-zero if one does not end well on Leasehold. LEASEHOLD_MYSQL=mysqld takes
// Oracle's MySQL in place of MariaDB.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { startMysql } from '../../../test/support/mysql.js';
import type { Observation } from '../stage.js';
import { faults } from './faults.js';

const filter = process.argv[2] ?? '';
const chosen = Object.keys(faults).filter((fault) => fault.includes(filter));
if (chosen.length === 0) {
  console.error(
    `No fault's name contains "${filter}". The faults are:\n  ${Object.keys(faults).join('\n  ')}`,
  );
  process.exit(2);
}

process.once('SIGINT', () => process.exit(130));
const server = await startMysql(process.env.LEASEHOLD_MYSQL === 'mysqld' ? 'mysqld' : 'mariadbd');

async function observe(fault: string, poolName: string): Promise<Observation> {
  await server.admin('delete from app.items');
  const child = fork(new URL('run-fault.ts', import.meta.url), {
    execArgv: ['--import', 'tsx', '--expose-gc'],
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    timeout: 60_000,
  });
  let observation: Observation | undefined;
  child.on('message', async (message: { observation?: Observation; downMs?: number }) => {
    if (message.observation) return void (observation = message.observation);
    await server.restart({ downMs: message.downMs });
    if (child.connected) child.send('restarted');
  });
  // After a restart, MySQL takes a password over plain TCP only by its public key.
  child.send({ fault, poolName, server: { ...server.options, allowPublicKeyRetrieval: true } });
  await once(child, 'close');
  return observation ?? { endedWell: false, saw: child.killed ? 'never finishes' : 'process crashes' };
}

const printRow = (fault: string, theirs: string, ours: string) =>
  console.log(`${fault.padEnd(36)} | ${theirs.padEnd(46)} | ${ours}`);
const cell = ({ endedWell, saw }: Observation) => `${endedWell ? 'ok ' : 'BAD'} ${saw}`;

try {
  await server.admin('create table app.items (n int); create database other; grant all on other.* to app');
  printRow('fault', "mysql2's pool", 'Leasehold');
  printRow('-'.repeat(36), '-'.repeat(46), '-'.repeat(40));
  for (const fault of chosen) {
    const [theirs, ours] = [await observe(fault, 'mysql2'), await observe(fault, 'Leasehold')];
    printRow(fault, cell(theirs), cell(ours));
    if (!ours.endedWell) process.exitCode = 1;
  }
} finally {
  await server.stop();
}
