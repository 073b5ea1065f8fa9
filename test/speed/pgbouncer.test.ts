import { execFileSync } from 'node:child_process';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startPgBouncer } from '../support/pgbouncer.js';
import { findBinary, hasServer } from '../support/programs.js';
import { open, repeat, server, times, useServer, valueOf, warnings } from './setup.js';

useServer('create table notes (n int)');

const hasBouncer = hasServer('pgbouncer');
const minor = hasBouncer && /1\.(\d+)/.exec(String(execFileSync(findBinary('pgbouncer'), ['--version'])))[1];
const canTrack = Number(minor) >= 21;

async function bouncer(maxPrepared) {
  const settings = canTrack ? { max_prepared_statements: maxPrepared } : {};
  const started = await startPgBouncer(server.url, { serverConnections: 2, clientConnections: 50, settings });
  onTestFinished(() => started.stop());
  return () =>
    open({ port: started.port, max: 4, leasehold: { preparedStatements: true, batchQueries: true } });
}

async function expectOwnAnswers(pool) {
  const read = (n) => valueOf(pool, 'select $1::int', [n]);
  const inTransaction = (n) => pool.leasehold.transaction((db) => valueOf(db, 'select $1::int', [n]));
  const answers = await repeat(3, () => times(40, (n) => (n % 8 ? read(n) : inTransaction(n))));
  expect(answers).toEqual([...answers.keys()]);
}

const COUNT_PREPARED = 'select count(*)::int from pg_prepared_statements; -- once';

describe.runIf(hasBouncer)('behind a PgBouncer that does not track prepared statements', () => {
  it('turns preparedStatements off with one warning, and leaves nothing on the server', async () => {
    const warned = warnings();
    const pool = (await bouncer(0))();
    await expectOwnAnswers(pool);
    expect(warned()).toEqual([expect.stringContaining('1.21')]);
    expect(await valueOf(pool, COUNT_PREPARED)).toBe(0);
  });

  it('a transaction whose BEGIN went with its first statement is rolled back', async () => {
    warnings();
    const work = async (db) => (await db.query('insert into notes values (1)'), db.query('select 1 / 0'));
    await expect((await bouncer(0))().leasehold.transaction(work)).rejects.toMatchObject({ code: '22012' });
    expect(await server.query('select from notes')).toEqual([]);
  });
});

// CI runs this file once more, with such a version.
describe.runIf(canTrack)('behind PgBouncer 1.21 or later', () => {
  it('prepares statements', async () => {
    const warned = warnings();
    const pool = (await bouncer(100))();
    await expectOwnAnswers(pool);
    expect(warned()).toEqual([]);
    expect(
      await valueOf(pool, 'select count(*)::int from pg_prepared_statements where generic_plans > 9'),
    ).toBe(1);
  });

  it('outlives a change of schema, also in a pool that is made after it', async () => {
    await server.query('create table shape as select 1 as a');
    const openPool = await bouncer(100);
    const rows = (pool) => repeat(4, () => times(6, () => pool.query('select * from shape')));
    const before = openPool();
    await rows(before);
    await server.query('alter table shape add b int default 2');
    for (const pool of [before, openPool()]) {
      expect((await rows(pool)).map((result) => result.rows)).toEqual(Array(6).fill([{ a: 1, b: 2 }]));
      const { rowCount } = await pool.leasehold.transaction((db) => db.query('select * from shape'));
      expect(rowCount).toBe(1);
    }
  });
});
