// A transaction whose pool closes, whose client hangs up, or whose connection is taken.
import { describe, expect, it } from 'vitest';
import { createOwner, createRegistry, PoolClosedError } from '../../src/index.js';
import { createSupervisedOwner } from '../../src/pool/for-integrations.js';
import { advance, deferred, fakeServer, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const CONFLICT = new Error('A conflict.');
const transactions = { ...fakeServer().adapter.transactions, isConflict: (error) => error === CONFLICT };
const retrying = (config = {}) => setUp(config, { fenced: true, transactions });
const sent = ({ opened }) => opened.flatMap(({ log }) => log);

describe('close()', () => {
  it.each([5, 15])('at %i ms waits for the hooks of a transaction, and lends only to them', async (ms) => {
    const { pool, server } = setUp();
    const hook = async () => {
      await sleep(10);
      await pool.transaction((db) => db.query('block'));
      using lease = await pool.checkout();
      await lease.connection.query('checkout');
    };
    void pool.transaction(() => (pool.afterCommit(hook), sleep(10)));
    await advance(ms);
    const closed = watch(pool.close());
    await advance(19 - ms);
    await expect(pool.checkout()).rejects.toBeInstanceOf(PoolClosedError);
    expect(closed.state).toBe('pending');
    await advance(1);
    expect([closed.state, sent(server).slice(3)]).toEqual(['resolved', ['block', 'commit', 'checkout']]);
  });

  it('waits for a hook only until its timeout, and not at all for one that calls it', async () => {
    const [stuck, closing] = [setUp().pool, setUp().pool];
    void stuck.transaction(() => stuck.afterCommit(never));
    const outcome = watch(closing.transaction(() => closing.afterCommit(() => closing.close())));
    await advance();
    const closed = watch(stuck.close({ timeoutMs: 50 }));
    await advance(50);
    expect([closed.state, outcome.state]).toEqual(['resolved', 'resolved']);
  });
});

it.each([false, true])(
  'a transaction keeps its retries and its pool when its key is established again (another key: %s)',
  async (hasOtherKey) => {
    const [old, fresh] = [retrying(), retrying()];
    const registry = createRegistry();
    registry.establish(old.pool);
    if (hasOtherKey) registry.establish(old.pool, { role: 'reading' });
    let attempts = 0;
    const work = async () => {
      if (++attempts === 1) registry.establish(fresh.pool);
      await registry.get().proxy().query(`write ${attempts}`);
      if (attempts < 3) throw CONFLICT;
    };
    const outcome = watch(old.pool.transaction(work, { retries: 2 }));
    await advance(100);
    expect([outcome.state, sent(old.server).slice(-2)]).toEqual(['resolved', ['write 3', 'commit']]);
    expect(old.server.open).toHaveLength(Number(hasOtherKey));
  },
);

describe('a session that the server ends for a conflict, between two statements,', () => {
  const work = (server, goesOn) => async (db) => {
    if (server.opened.length === 1) server.opened[0].link.broken(CONFLICT);
    if (goesOn) await db.query('write');
  };

  it.each([true, false])('is tried again (it sends more: %s)', async (goesOn) => {
    const { pool, server } = retrying();
    const outcome = watch(pool.transaction(work(server, goesOn), { retries: 1 }));
    await advance(100);
    expect([outcome.state, server.opened[1].log.at(-1)]).toEqual(['resolved', 'commit']);
  });

  it('is not tried again within a block, which has lost its connection too', async () => {
    const { pool, server } = retrying();
    const outcome = watch(pool.withConnection(() => pool.transaction(work(server, true), { retries: 1 })));
    await advance();
    expect([outcome.error.cause, server.opened.length]).toEqual([CONFLICT, 1]);
  });
});

it("a savepoint's rollback hook runs though its lease ends during its release", async () => {
  const released = deferred();
  const { pool, server } = setUp(
    {},
    { transactions: { ...transactions, releaseSavepoint: () => released.promise } },
  );
  const ran = [];
  const inner = () => (
    pool.afterRollback(() => ran.push('rollback')),
    pool.afterCommit(() => ran.push('commit'))
  );
  const outcome = watch(pool.transaction(() => void watch(pool.transaction(inner))));
  await advance();
  server.opened[0].link.broken(new Error('The link is gone.'));
  await advance();
  released.resolve();
  await advance();
  expect([outcome.state, ran]).toEqual(['rejected', ['rollback']]);
});

it.each([false, true])(
  'a stuck transaction rejects when its owner is aborted (pinned: %s)',
  async (pinned) => {
    const { pool, server } = retrying();
    if (pinned) await pool.pin();
    const controller = new AbortController();
    const ran = [];
    const stuck = () => (pool.afterRollback(() => ran.push('rollback')), never());
    const start = () => pool.transaction(() => pool.transaction(stuck));
    const outcome = watch(createOwner({ signal: controller.signal }).run(start));
    await advance();
    controller.abort(CONFLICT);
    await advance();
    expect([outcome.error, ran]).toMatchObject([{ reason: 'owner-aborted', cause: CONFLICT }, ['rollback']]);
    const next = watch(pool.withConnection((db) => db.query('next')));
    await advance();
    expect([next.state, sent(server).at(-1)]).toEqual(['resolved', 'next']);
  },
);

describe('a hang-up', () => {
  const GONE = new Error('The client has gone.');

  /** `busy` has no connection to lend until the client has hung up. */
  async function hangUpDuring(start) {
    const [{ pool }, { pool: busy }] = [retrying(), retrying({ size: 1 })];
    const held = await busy.checkout();
    const owner = createSupervisedOwner('request');
    const outcome = watch(owner.run(() => start(pool, busy)));
    const unstarted = watch(owner.run(() => busy.transaction(() => {})));
    await advance(50);
    owner.rejectWaiters(() => GONE);
    await advance();
    held.release();
    await advance(50);
    expect(unstarted.error).toBe(GONE);
    return outcome;
  }

  it('does not cut short a transaction that waits for a second pool', async () => {
    const viaBlock = await hangUpDuring((pool, busy) => pool.transaction(() => busy.proxy().query('write')));
    const viaLease = await hangUpDuring((pool, busy) =>
      pool.transaction(async () => (await busy.checkout()).release()),
    );
    expect([viaBlock.value, viaLease.state]).toEqual(['1:write', 'resolved']);
  });

  it("does not refuse a commit hook's write", async () => {
    let written;
    const hook = (busy) => async () => (written = await busy.proxy().query('write'));
    await hangUpDuring((pool, busy) => pool.transaction(() => pool.afterCommit(hook(busy))));
    expect(written).toBe('1:write');
  });

  it('does not refuse a retry', async () => {
    const { pool } = retrying({ size: 1 });
    const owner = createSupervisedOwner('request');
    let other;
    const work = () =>
      other ? 'done' : ((other = pool.checkout({ owner: null })), Promise.reject(CONFLICT));
    const outcome = watch(owner.run(() => pool.transaction(work, { retries: 1 })));
    await advance(50);
    owner.rejectWaiters(() => GONE);
    (await other).release();
    await advance();
    expect(outcome.value).toBe('done');
  });
});
