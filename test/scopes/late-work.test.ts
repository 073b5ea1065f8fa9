// Work that starts while the block or the transaction that it began in is ending, or after that.
import { describe, expect, it, vi } from 'vitest';
import { createOwner, LeaseEndedError, runAsOwner } from '../../src/index.js';
import { borrow, joinedTransaction } from '../../src/pool/for-integrations.js';
import { currentScope } from '../../src/scopes/scope.js';
import { advance, fakeServer, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const fenced = (transactions = {}) =>
  setUp(
    { checkoutTimeoutMs: 100 },
    { fenced: true, transactions: { ...fakeServer().adapter.transactions, ...transactions } },
  );
const idOf = ({ id }) => id;
const fail = () => Promise.reject(new Error('oops'));

describe('during a COMMIT', () => {
  const WAYS = {
    'a block': (pool, signal) => pool.withConnection(idOf, { signal }),
    "a drop-in's checkout": (pool, signal) => borrow(pool, signal).then(({ connection }) => connection.id),
    'connection()': (pool) => pool.connection().then(idOf),
  };

  async function during(commitMs, start) {
    const { pool, server } = fenced({ commit: () => sleep(commitMs) });
    const controller = new AbortController();
    let late;
    const work = () => void (late = watch(sleep(10).then(() => start(pool, controller.signal))));
    const owner = createOwner();
    const sticky = await owner.run(() => pool.connection());
    watch(owner.run(() => joinedTransaction(pool, work)));
    await advance(10);
    return { late, controller, sticky, server };
  }

  it.each(Object.keys(WAYS))('%s waits for the outcome, and no longer than the timeout', async (way) => {
    const quick = await during(20, WAYS[way]);
    expect(quick.late.state).toBe('pending');
    await advance(10);
    expect(quick.late.state).toBe('resolved');
    const slow = await during(500, WAYS[way]);
    await advance(100);
    expect(slow.late.error.message).toContain('could not give a block its turn');
  });

  it.each(Object.keys(WAYS).slice(0, 2))('%s stops waiting when its signal aborts', async (way) => {
    const { late, controller } = await during(500, WAYS[way]);
    controller.abort('stop');
    await advance();
    expect(late.error).toBe('stop');
  });

  it('a block is not run if its signal aborts just as the wait ends', async () => {
    const { late, controller, sticky, server } = await during(20, WAYS['a block']);
    server.opened[0].query = async () => controller.abort('stop');
    watch(sticky.query('outside'));
    await advance(10);
    expect(late.error).toBe('stop');
  });
});

describe("a drop-in's checkout", () => {
  it('is refused by a signal that has aborted, or aborts while it waits', async () => {
    const { pool } = setUp({ size: 1 }, { fenced: true });
    await joinedTransaction(pool, () =>
      expect(borrow(pool, AbortSignal.abort('early'))).rejects.toBe('early'),
    );
    await pool.checkout();
    const controller = new AbortController();
    const waiter = watch(borrow(pool, controller.signal));
    controller.abort('stop');
    await advance();
    expect(waiter.error).toBe('stop');
  });

  it('is refused in a transaction that has lost its connection', async () => {
    const { pool, server } = fenced();
    let asked;
    const work = () => (server.opened[0].link.broken(new Error('gone')), (asked = borrow(pool)));
    await expect(joinedTransaction(pool, work)).rejects.toThrow();
    await expect(asked).rejects.toBeInstanceOf(LeaseEndedError);
  });

  it("counts with its owner's earlier ones when a timeout is explained", async () => {
    const { pool } = setUp({ size: 1, checkoutTimeoutMs: 1000 });
    const owner = createOwner();
    await owner.run(() => borrow(pool));
    await advance(3000);
    const second = watch(owner.run(() => borrow(pool)));
    await advance(1000);
    expect(second.error.details.likelyCause).toBe('second-connection');
  });
});

it.each([
  ['shares it again if it is free', 0, 1],
  ['gets another while a block is still on it', 50, 2],
])('a block that outlives its parent on the sticky connection %s', async (_, siblingMs, id) => {
  const { pool } = setUp();
  let late;
  await createOwner().run(async () => {
    await pool.connection();
    await pool.withConnection(() => void (late = watch(sleep(10).then(() => pool.withConnection(idOf)))));
    watch(pool.withConnection(() => sleep(siblingMs)));
  });
  await advance(10);
  expect(late.value).toBe(id);
});

it('a loop of rounds that each start the next keeps no block or hook that is over', async () => {
  const [{ pool }, { pool: other }] = [setUp(), setUp()];
  const count = () => [currentScope().blocks.length, currentScope().sequels?.length ?? 0];
  const rounds = [];
  const next = () =>
    void rounds.push(
      watch(sleep(1).then(() => Promise.all([runAsOwner(count), other.withConnection(count)]))),
    );
  await pool.withConnection(next);
  await pool.transaction(() => (next(), pool.afterCommit(next)));
  await advance(1);
  expect(rounds.map(({ value }) => value.join(' '))).toEqual(['0,0 1,0', '0,0 1,0', '0,0 1,0']);
});

it("a pool that is closing lends to its hook's new owners, and to the hooks of other pools within it", async () => {
  const [{ pool }, { pool: other }] = [setUp(), setUp()];
  const written = [];
  const write = async () => void written.push(await pool.proxy().query('write'));
  const hook = async () => {
    await sleep(10);
    await runAsOwner(() => pool.connection().then(write));
    await other.withConnection(write);
    await other.transaction(() => other.afterCommit(write));
  };
  watch(pool.transaction(() => pool.afterCommit(hook)));
  await advance();
  watch(pool.close());
  await advance(10);
  expect(written).toHaveLength(3);
});

describe('a transaction whose connection is lost', () => {
  it('waits for its function if the connection broke, rather than was taken', async () => {
    const { pool } = fenced();
    const outcome = watch(pool.transaction(({ link }) => (link.broken(new Error('gone')), sleep(50))));
    await advance(49);
    expect(outcome.state).toBe('pending');
    await advance(1);
    expect(outcome.state).toBe('rejected');
  });

  it('refuses connection(), also on an adapter that is not fenced', async () => {
    const { pool } = setUp({}, { fenced: false });
    const work = ({ link }) => (link.broken(new Error('gone')), pool.connection().catch((error) => error));
    expect(await pool.withConnection(work)).toBeInstanceOf(LeaseEndedError);
  });

  it.each([undefined, new Error('No answer.')])(
    "reports only the adapter's failure to say whether a part was committed: %s",
    async (failure) => {
      const committedEarly = () => {
        throw failure;
      };
      const { pool, events } = fenced(failure && { committedEarly });
      const work = ({ link }) => link.broken(new Error('gone'));
      await expect(pool.transaction(work)).rejects.toBeInstanceOf(LeaseEndedError);
      expect(events.error.filter(({ message }) => message !== 'gone')).toEqual(failure ? [failure] : []);
    },
  );
});

describe('under a pin', () => {
  it('a block is not run if its signal aborts just after the call', async () => {
    const { pool } = fenced();
    await pool.pin();
    const [controller, work] = [new AbortController(), vi.fn()];
    const block = pool.withConnection(work, { signal: controller.signal });
    controller.abort('stop');
    await expect(block).rejects.toBe('stop');
    expect(work).not.toHaveBeenCalled();
  });

  it('a block whose owner aborts just after the call does not wait for a turn', async () => {
    const { pool } = fenced();
    await pool.pin();
    watch(pool.withConnection(never));
    await advance();
    const controller = new AbortController();
    const block = watch(createOwner({ signal: controller.signal }).run(() => pool.withConnection(idOf)));
    controller.abort();
    await advance();
    expect(block.error).toBeInstanceOf(LeaseEndedError);
  });

  it("a new owner's end harms neither the transaction around it nor the calls that wait for that", async () => {
    const { pool } = fenced();
    await pool.pin();
    const { connection } = await pool.checkout();
    const inner = () => pool.connection().then((db) => db.query('inner'));
    const work = () => sleep(10).then(() => runAsOwner(inner).then(() => sleep(10)));
    const transaction = watch(pool.transaction(work));
    await advance();
    const outside = watch(connection.query('outside'));
    await advance(20);
    expect([transaction.state, outside.value]).toEqual(['resolved', '1:outside']);
  });

  it('a checkout that outlives a failed savepoint goes on in the transaction around that', async () => {
    const { pool } = fenced();
    await pool.pin();
    let late;
    const write = async () => (await pool.checkout()).connection.query('late');
    const inner = () => ((late = sleep(10).then(write)), fail());
    const outcome = watch(pool.transaction(() => pool.transaction(inner).catch(() => late)));
    await advance(10);
    expect(outcome.value).toBe('1:late');
  });

  it("calls and transactions wait for an inner pin's savepoint, and no longer than the timeout", async () => {
    let answerMs = 20;
    const savepoint = (db, name) => db.query('savepoint', name.includes('pin') && sleep(answerMs));
    const { pool, server } = fenced({ savepoint });
    await pool.pin();
    const { connection } = await pool.checkout();
    watch(pool.pin());
    await advance();
    const waiting = [watch(connection.query('call')), watch(pool.transaction(() => {}))];
    await advance(19);
    expect(server.opened[0].log).toEqual(['begin', 'savepoint']);
    await advance(1);
    expect(waiting.map(({ state }) => state)).toEqual(['resolved', 'resolved']);

    answerMs = 500;
    watch(pool.pin());
    await advance();
    const overdue = watch(pool.transaction(() => {}));
    await advance(100);
    expect(overdue.error.message).toContain('Another one is still open');
  });

  it("an inner pin's release gives up on a statement that is never answered, and no later test runs", async () => {
    const { pool } = fenced({ releaseSavepoint: never });
    await pool.pin();
    const inner = await pool.pin();
    watch(pool.transaction(() => {}));
    await advance();
    const released = watch(inner.release());
    await advance(100);
    expect(released.state).toBe('resolved');
    await expect(pool.checkout()).rejects.toMatchObject({ cause: { name: 'ConnectionTimeoutError' } });
  });
});
