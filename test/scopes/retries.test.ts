import { describe, expect, test, vi } from 'vitest';
import { runAsOwner } from '../../src/index.js';
import { advance, fakeServer, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const makePool = onVirtualTime();
const CONFLICT = new Error('conflict');
const conflict = () => Promise.reject(CONFLICT);
const logOf = (server) => server.opened.map(({ log }) => log.join(', ').replaceAll('leasehold_', ''));

function setUp(members = {}) {
  const isConflict = (error) => error === CONFLICT;
  return makePool(
    {},
    { fenced: true, transactions: { ...fakeServer().adapter.transactions, isConflict, ...members } },
  );
}

async function settled(promise) {
  const seen = watch(promise);
  await advance(10_000);
  return seen.value ?? seen.error;
}

describe('a transaction with retries', () => {
  test('runs again after a conflict, also a wrapped one, and each failed attempt counts as a rollback', async () => {
    const { pool, server } = setUp();
    const attempts = [conflict, () => Promise.reject(new Error('ORM', { cause: CONFLICT })), () => 'done'];
    const heard = [];
    const work = () => {
      pool.afterCommit(() => heard.push('committed'));
      pool.afterRollback(() => heard.push('undone'));
      return attempts.shift()();
    };
    expect(await settled(pool.transaction(work, { retries: 2 }))).toBe('done');
    expect([heard, logOf(server)]).toEqual([
      ['undone', 'undone', 'committed'],
      ['begin, rollback, begin, rollback, begin, commit'],
    ]);
  });

  test('pauses for a random time that grows, holding no connection, and gives up with the last error', async () => {
    const random = vi.spyOn(Math, 'random').mockReturnValue(0.5);
    const { pool } = setUp();
    const times = [];
    const transaction = watch(
      pool.transaction(() => (times.push(performance.now()), conflict()), { retries: '3' }),
    );
    await advance(1);
    expect(pool.stat().busy).toBe(0);
    await advance(100);
    random.mockRestore();
    expect([times.map((time) => time - times[0]), transaction.error]).toEqual([[0, 5, 15, 35], CONFLICT]);
  });

  test.each([
    ['another error', {}, () => JSON.parse('{')],
    ['a COMMIT whose answer was lost', { commit: conflict, rollback: conflict }, () => {}],
  ])('never runs again after %s', async (_, members, run) => {
    const work = vi.fn(run);
    expect(await settled(setUp(members).pool.transaction(work, { retries: 3 }))).toBeInstanceOf(Error);
    expect(work).toHaveBeenCalledOnce();
  });

  test('runs again when it is the COMMIT that conflicts, and only as the outermost', async () => {
    const { pool } = setUp({ commit: vi.fn().mockImplementationOnce(conflict) });
    const inner = vi.fn(conflict);
    const work = vi.fn(() => pool.transaction(inner, { retries: 5 }).catch(() => 'caught'));
    expect(await settled(pool.transaction(work, { retries: 1 }))).toBe('caught');
    expect([work.mock.calls.length, inner.mock.calls.length]).toEqual([2, 2]);
  });

  test('refuses a branch of the failed attempt while the next one runs', async () => {
    const { pool, server } = setUp();
    let stale;
    const work = () =>
      stale ? sleep(100) : ((stale = watch(sleep(50).then(() => pool.proxy().query('stale')))), conflict());
    await settled(pool.transaction(work, { retries: 1 }));
    expect([stale.error.name, logOf(server)]).toEqual([
      'TransactionRolledBackError',
      ['begin, rollback, begin, commit'],
    ]);
  });

  test.each(['signal', 'owner'])('stops when its %s is aborted in the pause', async (which) => {
    const { pool } = setUp();
    const controller = new AbortController();
    const { signal } = controller;
    const work = vi.fn(() => (pool.afterRollback(() => controller.abort('stop')), conflict()));
    const run = (options) => pool.transaction(work, { retries: 3, ...options });
    const error = await settled(which === 'signal' ? run({ signal }) : runAsOwner(run, { signal }));
    expect([error, work.mock.calls.length]).toEqual([which === 'signal' ? 'stop' : CONFLICT, 1]);
  });
});

describe('a block with retries', () => {
  const lose = (db) => (db.link.broken(new Error('gone')), db.query('lost'));
  const losesOnce = (db) => (db.id === 1 ? lose(db) : db.query('again'));

  test.each([
    ['by itself', (_, run) => run()],
    ['on a sticky connection', (pool, run) => runAsOwner(() => pool.connection().then(run))],
    ['in another block', (pool, run) => pool.withConnection(run)],
  ])('runs again on a fresh connection, %s', async (_, around) => {
    const { pool } = setUp();
    expect(await around(pool, () => pool.withConnection(losesOnce, { retries: 1 }))).toBe('2:again');
  });

  test('asks the server whether the connection is lost, and does not run again if it answers', async () => {
    const { pool, server } = setUp();
    server.on.ping = ({ id }) => id !== 1;
    const work = vi.fn(conflict);
    expect(await settled(pool.withConnection(work, { retries: 5 }))).toBe(CONFLICT);
    expect([work.mock.calls.length, server.open]).toEqual([2, [2]]);
  });

  test('runs no more often than it was told to', async () => {
    const { pool, server } = setUp();
    await expect(pool.withConnection(lose, { retries: 2 })).rejects.toThrow(/broke/);
    expect(server.calls.connect).toBe(3);
  });

  test.each([
    ['a transaction', {}, (pool, run) => pool.transaction(run)],
    ["a transaction of the borrower's own", { isOpen: () => true }, (pool, run) => pool.withConnection(run)],
    ['a pin', {}, (pool, run) => pool.pin().then(run)],
  ])('never runs again in %s', async (_, members, around) => {
    const { pool, server } = setUp(members);
    await expect(around(pool, () => pool.withConnection(losesOnce, { retries: 1 }))).rejects.toThrow(/broke/);
    expect(server.calls.connect).toBe(1);
  });
});
