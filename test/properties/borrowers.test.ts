import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { postgres } from '../adapters/databases/postgres.js';
import { sqliteDrivers } from '../adapters/databases/sqlite.js';
import { useDatabase } from '../adapters/support.js';
import { playScript, scripts } from './ledger/borrowers.js';
import { MISHAPS } from './ledger/mishaps.js';

const PROMISE =
  'a row stays exactly if it was not prevented, and no transaction or pin around it rolled back';

async function check(stage, numRuns: number) {
  const seen = new Set<string>();
  // Each way of each mishap is tried once, whatever is drawn.
  const examples = Object.keys(MISHAPS).map((kind) => [
    { within: 'pin', steps: [0, 1, 2, 3, 4].map((choice) => ({ do: 'mishap', kind, choice })) },
  ]);
  const property = fc.asyncProperty(scripts, (script) => playScript(script, stage, seen));
  await fc.assert(property, { seed: 14, numRuns, examples, endOnFailure: true });
  expect([...seen].sort()).toEqual(
    [
      ...Object.keys(MISHAPS),
      'kept',
      'prevented',
      'undone by a pin',
      'undone by hand',
      'undone by the pool',
    ].sort(),
  );
}

describe('on SQLite', () => {
  const sqlite = sqliteDrivers[0];
  const server = useDatabase(sqlite);
  test(PROMISE, () => check({ ...sqlite, server, run: (db, sql) => db.exec(sql), canWait: false }, 150));
});

describe('on PostgreSQL, with transactions side by side', () => {
  const server = useDatabase(postgres);
  test(PROMISE, () => check({ ...postgres, server, run: (db, sql) => db.query(sql), canWait: true }, 60));
});
