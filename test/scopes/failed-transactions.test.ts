// What the caller of a transaction that fails is told, and when it is tried again.
import { describe, expect, it, vi } from 'vitest';
import { createOwner, createPool, runAsOwner, TransactionPartlyCommittedError } from '../../src/index.js';
import { advance, deferred, fakeServer, never, sleep, watch } from '../support/fake-server.js';
import { onScriptedServer } from './scripted.js';
import { fail, GIVES_UP } from './simulated.js';

const setUp = onScriptedServer();
const withTransactions = (transactions, config = {}) => setUp(config, { transactions });
const GONE = new Error('The link is gone.');
const ignore = () => {};

describe('the error', () => {
  it('of a COMMIT that the server turned into a rollback names the way out', async () => {
    await expect(withTransactions({ commit: () => false }).pool.transaction(ignore)).rejects.toThrow(
      'The server rolled this transaction back, because a statement in it failed and the error was caught. ' +
        'Let the error through, or run that statement in a nested transaction().',
    );
  });

  it('of a COMMIT with no answer says how to find out', async () => {
    const { pool, server } = withTransactions({ commit: fail, rollback: () => Promise.reject(GONE) });
    await expect(pool.transaction(ignore)).rejects.toMatchObject({
      message:
        'The connection was lost before the answer to COMMIT came, so this transaction may or may not have been ' +
        'committed. Read the data to find out, before you try it again.',
      cause: GIVES_UP,
    });
    await advance();
    expect(server.open).toEqual([]);
  });

  it('after a savepoint that could not be undone has that failure as its cause', async () => {
    const { pool } = withTransactions({ rollbackToSavepoint: () => Promise.reject(GONE) });
    const work = () => pool.transaction(fail).catch(ignore);
    await expect(pool.transaction(work)).rejects.toMatchObject({ reason: 'broken', cause: GONE });
  });

  it('of a savepoint that asks for another mode says where to set it', async () => {
    const { pool } = setUp();
    await expect(pool.transaction(() => pool.transaction(ignore, { readOnly: true }))).rejects.toThrow(
      'A nested transaction is a savepoint, and cannot change isolation or readOnly. ' +
        'Set them on the outermost transaction.',
    );
  });

  it('of late work says how to outlive a transaction', async () => {
    const { pool } = setUp();
    let late;
    const work = (db) => ((late = watch(sleep(10).then(() => db.query('INSERT 1')))), fail());
    watch(runAsOwner(() => pool.connection().then(() => pool.transaction(work).catch(() => sleep(10)))));
    await advance(10);
    expect(late.error).toMatchObject({
      message:
        'This work was not run, because it began in a transaction that failed, and it would have been committed ' +
        'by itself. Start work that is meant to outlive a transaction with runAsOwner(), or on a checkout().',
      cause: GIVES_UP,
    });
  });

  it('of a savepoint that was partly committed reaches its caller and late work, though it was caught', async () => {
    const doubt = new TransactionPartlyCommittedError('A part stands.');
    const { pool, sent } = withTransactions({ rollbackToSavepoint: () => Promise.reject(doubt) });
    const hook = vi.fn();
    let late;
    const work = () => {
      late = watch(
        sleep(10).then(() => (pool.afterCommit(hook), pool.afterRollback(hook), pool.proxy().query('x'))),
      );
      return pool.transaction(fail).catch(ignore);
    };
    await expect(pool.transaction(work)).rejects.toBe(doubt);
    expect(await sent(10)).toEqual(['begin', 'savepoint 1', 'rollback']);
    expect(late.error.cause).toBe(doubt);
    expect(hook).not.toHaveBeenCalled();
  });

  it('of a BEGIN with no COMMIT says to await it', async () => {
    await expect(setUp().pool.transaction((db) => db.query('BEGIN'))).rejects.toThrow(
      'because a BEGIN in it had no COMMIT when its function returned. Await every transaction begun in it.',
    );
  });

  it('of a BEGIN that never got its turn fails the whole, though it was caught', async () => {
    const { pool } = setUp({ checkoutTimeoutMs: 100 });
    const outcome = watch(
      pool.transaction(async (db) => {
        await db.query('BEGIN');
        await db.query('BEGIN').catch(ignore);
        await db.query('COMMIT');
      }),
    );
    await advance(100);
    expect(outcome.error.message).toMatch(
      /a BEGIN in it never got its turn\. Await such transactions one after/,
    );
  });
});

it('a savepoint is judged only by the BEGINs in it, and takes those along', async () => {
  const { pool, sent } = setUp();
  await pool.transaction(async (db) => {
    await db.query('BEGIN');
    await pool.transaction(ignore);
    await expect(pool.transaction(() => db.query('BEGIN'))).rejects.toThrow(/had no COMMIT/);
    await db.query('COMMIT');
  });
  expect((await sent()).join(', ')).toBe(
    'begin, (savepoint), savepoint 1, release 1, savepoint 1, (savepoint), rollback to 1, (release), commit',
  );
});

it('a transaction waits for its blocks for longer than a checkout would', async () => {
  const { pool, sent } = setUp({ checkoutTimeoutMs: 100 });
  watch(
    pool.transaction(() => void pool.withConnection((db) => sleep(500).then(() => db.query('INSERT 1')))),
  );
  expect(await sent(500)).toEqual(['begin', 'INSERT 1', 'commit']);
});

it.each([
  [GIVES_UP, GIVES_UP.stack],
  [{ stack: 'not an error' }, undefined],
])('a hook that fails unheard with %s is a warning, with the stack of an error', async (failure, detail) => {
  const { warnings } = setUp();
  await using pool = createPool({ adapter: fakeServer().adapter });
  await pool.transaction(() => pool.afterCommit(() => Promise.reject(failure)));
  const message = expect.stringMatching(/an afterCommit or afterRollback hook failed\. Catch its errors, or/);
  expect(warnings).toEqual([{ code: 'LEASEHOLD_HOOK', message, detail }]);
});

describe('with retries, a transaction', () => {
  const isConflict = (error) => error === GIVES_UP;
  const failingOnce = () => vi.fn().mockImplementationOnce(fail);

  it.each([
    ['by itself', 'fails', 2],
    ['in a block', 'fails', 1],
    ['in a block', 'succeeds', 2],
  ])('%s whose ROLLBACK %s is run %i times', async (place, end, times) => {
    const { pool } = withTransactions({
      isConflict,
      rollback: () => end === 'fails' && Promise.reject(GONE),
    });
    const work = failingOnce();
    const run = () => pool.transaction(work, { retries: 1 });
    const outcome = watch(place === 'in a block' ? pool.withConnection(run) : run());
    await advance(100);
    expect([work.mock.calls.length, outcome.error]).toEqual([times, times === 1 ? GIVES_UP : undefined]);
  });

  it.each([
    ['cannot tell a conflict', undefined, []],
    ['throws when it is asked', () => JSON.parse('{'), ['SyntaxError']],
  ])('is run once if the adapter %s', async (_, isConflict, errors) => {
    const { pool, events } = withTransactions({ isConflict });
    const outcome = watch(pool.transaction(failingOnce(), { retries: 1 }));
    await advance(100);
    expect([outcome.error, [...new Set(events.error.map(({ name }) => name))]]).toEqual([GIVES_UP, errors]);
  });

  it('asks about each cause of its error, and about nothing else, even if they form a circle', async () => {
    const asked = new Set();
    const { pool } = withTransactions({ isConflict: (error) => void asked.add(error) });
    const circle = new Error('A circle.');
    circle.cause = circle;
    const wrapped = new Error('A wrapper.', { cause: GONE });
    for (const error of [circle, wrapped])
      await expect(pool.transaction(() => Promise.reject(error), { retries: 1 })).rejects.toBe(error);
    expect([...asked]).toEqual([circle, wrapped, GONE]);
  });

  it('does not ask about conflicts when it has no retry left', async () => {
    const asked = vi.fn();
    await expect(withTransactions({ isConflict: asked }).pool.transaction(fail)).rejects.toBe(GIVES_UP);
    expect(asked).not.toHaveBeenCalled();
  });

  it('is run once if its connection was taken from it', async () => {
    const { pool } = withTransactions({ isConflict: () => true }, { checkoutTimeoutMs: 10 });
    const work = vi.fn(never);
    const outcome = watch(pool.transaction(work, { retries: 1 }));
    await advance();
    watch(pool.disconnect({ force: true }));
    await advance(100);
    expect([work.mock.calls.length, outcome.error?.name]).toEqual([1, 'LeaseEndedError']);
  });

  it.each(['succeeds', 'loses its owner', 'is aborted'])('holds up close() only until it %s', async (end) => {
    vi.spyOn(Math, 'random').mockReturnValue(0.5);
    const { pool } = withTransactions({ isConflict });
    const [ofOwner, ofCall] = [new AbortController(), new AbortController()];
    const once = failingOnce();
    const work = () => (pool.afterRollback(ignore), once());
    const run = () => pool.transaction(work, { retries: 1, signal: ofCall.signal });
    const outcome = watch(createOwner({ signal: ofOwner.signal }).run(run));
    await advance(1);
    const closed = watch(pool.close());
    await advance(1);
    expect(closed.state).toBe('pending');
    ({ 'loses its owner': ofOwner, 'is aborted': ofCall })[end]?.abort();
    await advance(3);
    expect([outcome.state, closed.state]).toEqual([end === 'succeeds' ? 'resolved' : 'rejected', 'resolved']);
  });

  it('leaves no timer when its pause is cut short', async () => {
    vi.spyOn(Math, 'random').mockReturnValue(0.5);
    const { pool } = withTransactions({ isConflict });
    const controller = new AbortController();
    watch(pool.transaction(fail, { retries: 1, signal: controller.signal }));
    await advance(1);
    const timers = vi.getTimerCount();
    controller.abort();
    expect(vi.getTimerCount()).toBe(timers - 1);
  });
});

describe('with retries, a block that fails', () => {
  it('waits for its ping no longer than pingTimeoutMs', async () => {
    const { pool, server } = setUp({ pingTimeoutMs: 50 });
    server.on.ping = never;
    const outcome = watch(pool.withConnection(fail, { retries: 1 }));
    await advance(49);
    expect(outcome.state).toBe('pending');
    await advance(1);
    expect([outcome.error, server.open]).toEqual([GIVES_UP, [1]]);
  });

  it('waits for it without end if that is Infinity', async () => {
    const { pool, server } = setUp({ pingTimeoutMs: Infinity });
    const answer = deferred();
    server.on.ping = () => answer.promise;
    const outcome = watch(pool.withConnection(({ id }) => (id === 1 ? fail() : id), { retries: 1 }));
    await advance(10_000);
    answer.resolve(false);
    await advance();
    expect(outcome.value).toBe(2);
  });

  it('leaves no timer once its ping is answered', async () => {
    const { pool } = setUp();
    await pool.withConnection(ignore);
    const timers = vi.getTimerCount();
    await expect(pool.withConnection(fail, { retries: 1 })).rejects.toBe(GIVES_UP);
    expect(vi.getTimerCount()).toBe(timers);
  });

  it('pings no connection that is known to be lost, and none on its last attempt', async () => {
    const { pool, server } = setUp();
    const work = ({ id, link }) => (id === 1 && link.broken(GONE), fail());
    await expect(pool.withConnection(work, { retries: 1 })).rejects.toBe(GIVES_UP);
    expect(server.calls).toMatchObject({ connect: 2, ping: 0 });
  });

  it('runs again on an adapter that has no transactions', async () => {
    const { pool, server } = setUp();
    delete server.adapter.transactions;
    server.on.ping = () => false;
    expect(await pool.withConnection(({ id }) => (id === 1 ? fail() : id), { retries: 1 })).toBe(2);
  });
});

it('a block with retries does not leave a block around it that had lost its connection before', async () => {
  const { pool } = setUp();
  const work = vi.fn();
  const outer = ({ link }) => (link.broken(GONE), pool.withConnection(work, { retries: 1 }));
  await expect(pool.withConnection(outer)).rejects.toMatchObject({ cause: GONE });
  expect(work).not.toHaveBeenCalled();
});
