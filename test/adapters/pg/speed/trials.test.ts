import { Socket } from 'node:net';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { rewriting, swap, withOwnProcessId } from '../rewriting-proxy.js';
import { open, preparedOn, repeat, times, useServer, valueOf, warnings } from './setup.js';

useServer(
  'create function die() returns void language sql as $$ select pg_terminate_backend(pg_backend_pid()); select pg_sleep(600) $$',
);

describe('the first question of a connection with preparedStatements', () => {
  const preparing = (options) => open({ max: 1, ...options, leasehold: { preparedStatements: true } });
  const preparedAfterUse = async (pool) => (await repeat(3, () => pool.query('select 1')), preparedOn(pool));
  const SIGNS = 'pg_catalog.pg_prepared_statements WHERE';

  it('finds a pooler that gives statements names of its own, and has them labelled', async () => {
    const warned = warnings();
    const requests = swap('leasehold_probe\0', 'pgbouncer_00001\0');
    const { options } = await rewriting({ requests, answers: withOwnProcessId });
    expect(await preparedAfterUse(preparing(options))).toEqual([expect.stringMatching(/^select 1\n-- \d+$/)]);
    expect(warned()).toEqual([]);
  });

  it.each([
    ['finds a pooler that does not', { answers: withOwnProcessId }],
    ['is refused', { requests: swap(SIGNS, 'missing WHERE') }],
  ])('%s, which turns the option off with one warning', async (_, rewrites) => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const pool = preparing({ ...(await rewriting(rewrites)).options, max: 2 });
    for (const client of await times(2, () => pool.connect())) client.release();
    expect(await preparedAfterUse(pool)).toEqual([]);
    expect(warn.mock.calls).toEqual([
      [
        'preparedStatements is turned off, because the server is behind a pooler that does not keep track of ' +
          'prepared statements. PgBouncer does from version 1.21, with max_prepared_statements above 0.',
        { type: 'LeaseholdWarning', code: 'LEASEHOLD_PREPARED_STATEMENTS' },
      ],
    ]);
  });

  it('fails the connect, with no warning, if the backend is ended', async () => {
    const warned = warnings();
    const { options } = await rewriting({
      requests: swap('pg_catalog.pg_backend_pid()', 'length(die()::text)'),
    });
    await expect(preparing(options).query('select')).rejects.toMatchObject({ code: '57P01' });
    expect(warned()).toEqual([]);
  });

  it('needs no cork of a borrowed stream', async () => {
    const stream = () => Object.assign(new Socket(), { cork: undefined, uncork: undefined });
    expect(await preparedAfterUse(preparing({ stream }))).toEqual(['select 1']);
  });
});

describe('the trial batch of batchQueries', () => {
  const LAST = 'pg_catalog.pg_sleep(0.005)';
  async function outcomeOf(rewrites) {
    const warned = warnings();
    const { options, sent } = await rewriting(rewrites);
    const pool = open({ ...options, leasehold: { batchQueries: true } });
    const answer = await valueOf(pool, 'select 7').catch(({ code }) => code);
    return { answer, warned: warned(), sent };
  }

  it('is two requests in one write, by the protocol that batches use', async () => {
    const { sent } = await outcomeOf({});
    const trial = sent.find((text) => text.includes(LAST));
    expect([trial[0], trial.match(/SELECT/g).length, trial.split('S\0\0\0\x04').length - 1]).toEqual([
      'P',
      2,
      2,
    ]);
  });

  it('passes if it is answered with an ordinary error', async () => {
    expect(await outcomeOf({ requests: swap(LAST, '1 / 0') })).toMatchObject({ answer: 7, warned: [] });
  });

  it('turns batches off if a pooler refuses it and hangs up', async () => {
    expect(await outcomeOf({ requests: swap(LAST, 'die()'), answers: swap('57P01', '08P01') })).toMatchObject(
      {
        answer: 7,
        warned: [expect.stringContaining('batchQueries is turned off')],
      },
    );
  });

  it('fails the connect, and says nothing of batches, if the server shuts down', async () => {
    expect(await outcomeOf({ requests: swap(LAST, 'die()') })).toMatchObject({ answer: '57P01', warned: [] });
  });
});
