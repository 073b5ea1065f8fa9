// Measures the drop-in for mysql2's pool against that pool: npm run bench:mysql -- [--rounds 5] [words]
// Words choose the rows whose names contain them. LEASEHOLD_MYSQL=mysqld takes Oracle's MySQL in place of MariaDB.
import { parseArgs } from 'node:util';
import { startMysql } from '../test/support/mysql.ts';
import { median } from './measure.js';
import { runInTurns } from './turns.js';
import { ROWS } from './workloads/mysql.js';

const TARGET = 0.97;
const TURNS = { warmUpTurns: 30, turns: 20 };
/** About the servers' defaults. With the tests' small log, checkpoints halve the rate of writes, and at random. */
const SIZES = [
  '--innodb-buffer-pool-size=128M',
  '--loose-innodb-log-file-size=96M',
  '--loose-innodb-redo-log-capacity=100M',
];

const { values, positionals: words } = parseArgs({
  options: { rounds: { type: 'string', default: '5' } },
  allowPositionals: true,
});
const rows = Object.entries({ promises: 'mysql2/promise', callbacks: 'mysql2' })
  .flatMap(([api, entry]) =>
    ['query', 'execute', 'transaction'].map((kind) => [`${kind}, ${api}`, entry, kind]),
  )
  .filter(([name]) => words.every((word) => name.includes(word)));
if (rows.length === 0 || !(values.rounds >= 1)) {
  console.error(
    'Give --rounds a number from 1, and words from: query, execute, transaction, promises, callbacks.',
  );
  process.exit(2);
}

async function measure(entry, url, kind) {
  const rounds = [];
  for (let round = 0; round < values.rounds; round++) {
    const tasks = [entry, `leasehold/${entry}`].map((each) => ['mysql', 'calls', each, url, kind, TURNS]);
    // Each goes first in every other round.
    const inOrder = (pair) => (round % 2 ? pair.toReversed() : pair);
    rounds.push(inOrder(await runInTurns(inOrder(tasks))));
  }
  const ratios = rounds.map(([theirs, ours]) => ours.perSecond / theirs.perSecond);
  const medianOf = (side, figure) => Math.round(median(rounds.map((round) => round[side][figure])));
  return {
    'mysql2 /s': medianOf(0, 'perSecond'),
    'Leasehold /s': medianOf(1, 'perSecond'),
    ratio: Number(median(ratios).toFixed(2)),
    range: `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`,
    'mysql2 CPU µs': medianOf(0, 'cpuMicroseconds'),
    'Leasehold CPU µs': medianOf(1, 'cpuMicroseconds'),
  };
}

process.once('SIGINT', () => process.exit(130));
const server = await startMysql(process.env.LEASEHOLD_MYSQL || 'mariadbd', { args: SIZES });
const table = {};
try {
  await server.admin(
    `create table app.customers (id int primary key, name varchar(50) not null, visits int not null);
     insert into app.customers values ?`,
    [Array.from({ length: ROWS }, (_, index) => [index + 1, `customer ${index + 1}`, 0])],
  );
  for (const [name, entry, kind] of rows) table[name] = await measure(entry, server.url, kind);
} finally {
  await server.stop();
}
console.table(table);
for (const [name, { ratio }] of Object.entries(table))
  if (ratio < TARGET) console.log(`${name}: below the target of ${TARGET}`);
