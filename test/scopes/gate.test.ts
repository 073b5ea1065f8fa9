import { expect, test, vi } from 'vitest';
import { createOwner, runAsOwner, TransactionPartlyCommittedError, UsageError } from '../../src/index.js';
import { advance, deferred, fakeServer, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const fenced = (config = {}, transactions = {}) =>
  setUp(config, { fenced: true, transactions: { ...fakeServer().adapter.transactions, ...transactions } });
const fail = () => Promise.reject(new Error('oops'));
const logOf = (server) => server.opened.map(({ log }) => log.join(', ').replaceAll('leasehold_', ''));

/** An owner's sticky connection, with a transaction open on it. */
async function besideTransaction(pool, work = never, owner = createOwner()) {
  const sticky = await owner.run(() => pool.connection());
  watch(owner.run(() => pool.transaction(work)));
  await advance(0);
  return { sticky, owner };
}

test('calls from outside go in order when the transaction ends, ahead of the next one', async () => {
  const { pool, server } = fenced();
  const { sticky, owner } = await besideTransaction(pool, () => sleep(10));
  watch(owner.run(() => pool.transaction((db) => db.query('next'))));
  for (const text of ['a', 'b']) watch(sticky.query(text));
  await advance(10);
  expect(logOf(server)).toEqual(['begin, commit, a, b, begin, next, commit']);
});

test('a call waits no longer than the checkout timeout, says why, and is never made', async () => {
  const { pool, server, events } = fenced({ checkoutTimeoutMs: 100, reapingFrequencyMs: 0 });
  const { sticky } = await besideTransaction(pool, () => sleep(200));
  const call = watch(sticky.query('outside'));
  await advance(1200);
  expect(call.error.message).toMatch(/outside a transaction that is open/);
  expect([events.timeout, logOf(server), vi.getTimerCount()]).toEqual([[call.error], ['begin, commit'], 0]);
});

test('a waiting call fails when the lease ends', async () => {
  const { pool } = fenced();
  const controller = new AbortController();
  const { sticky } = await besideTransaction(pool, never, createOwner({ signal: controller.signal }));
  const call = watch(sticky.query('outside'));
  controller.abort();
  await advance(0);
  expect(call.error).toMatchObject({ name: 'LeaseEndedError', reason: 'owner-aborted' });
});

test('a synchronous call from outside is refused, unless it sends nothing', async () => {
  const { pool, server } = fenced();
  const { sticky } = await besideTransaction(pool);
  Object.assign(server.opened[0], { run: () => 'ran', escape: (text) => `'${text}'` });
  expect(() => sticky.run()).toThrow(UsageError);
  expect(() => sticky.run()).toThrow(
    /outside a transaction .* rolled back with it\. .* in withConnection\(\)/,
  );
  expect(sticky.escape('a')).toBe("'a'");
});

test("a transaction's write on a sticky connection that is not its own is refused", async () => {
  const { pool, server } = fenced();
  await runAsOwner(async () => {
    const sticky = deferred();
    const transaction = pool.transaction(async () => (await sticky.promise).query('astray'));
    sticky.resolve(pool.connection());
    await expect(transaction).rejects.toThrow(/sticky connection, which is another one/);
    await expect(transaction).rejects.toThrow(
      /committed by itself\. Use the connection that the transaction/,
    );
  });
  expect(logOf(server)).toEqual(['begin, rollback', '']);
});

test('a block that comes during the commit waits for the outcome', async () => {
  for (const [commit, outcome] of [
    [() => sleep(20), 'resolved'],
    [() => sleep(20).then(() => false), 'rejected'],
  ]) {
    const { pool } = fenced({}, { commit });
    let late;
    watch(pool.transaction(() => void (late = watch(sleep(10).then(() => pool.proxy().query('late'))))));
    await advance(19);
    expect(late.state).toBe('pending');
    await advance(1);
    expect(late.state).toBe(outcome);
  }
});

test("a rolled-back transaction of one pool stays so inside another pool's block", async () => {
  const [{ pool, server }, other] = [fenced(), fenced()];
  let late;
  const leave = () => sleep(10).then(() => other.pool.withConnection(() => pool.proxy().query('late')));
  watch(pool.transaction(() => ((late = watch(leave())), fail())));
  await advance(10);
  expect([late.error?.name, logOf(server)]).toEqual(['TransactionRolledBackError', ['begin, rollback']]);
});

test('a failed COMMIT is a rollback only if the server then answers', async () => {
  const refused = fenced({}, { commit: fail });
  await expect(refused.pool.transaction(() => {})).rejects.toThrow('oops');
  const silent = fenced({}, { commit: fail, rollback: () => Promise.reject(new Error('gone')) });
  await expect(silent.pool.transaction(() => {})).rejects.toMatchObject({
    code: 'LEASEHOLD_TRANSACTION_OUTCOME_UNKNOWN',
    cause: { message: 'oops' },
  });
  expect([refused.server.open, silent.server.open]).toEqual([[1], []]);
});

test("an adapter's word that part was committed reaches the caller, and the connection is kept", async () => {
  const { pool, server } = fenced(
    {},
    { rollback: () => Promise.reject(new TransactionPartlyCommittedError('part')) },
  );
  await expect(pool.transaction(fail)).rejects.toMatchObject({ message: 'part', cause: { message: 'oops' } });
  expect(server.open).toEqual([1]);
});

test("under a pin, an aborted owner's savepoint is rolled back", async () => {
  const { pool, server } = fenced();
  await pool.pin();
  const controller = new AbortController();
  const work = (db) => db.query('undone').then(() => controller.abort());
  await expect(runAsOwner(() => pool.transaction(work), { signal: controller.signal })).rejects.toThrow(
    /aborted/,
  );
  expect(logOf(server)).toEqual(['begin, savepoint 1, undone, rollback to 1']);
});

test('a savepoint that was partly committed fails the transaction around it in the same way, even if caught', async () => {
  const rollbackToSavepoint = () => Promise.reject(new TransactionPartlyCommittedError('part'));
  const { pool, server } = fenced({}, { rollbackToSavepoint });
  const hook = vi.fn();
  const work = () => (
    pool.afterCommit(hook),
    pool.afterRollback(hook),
    pool.transaction(fail).catch(() => {})
  );
  await expect(pool.transaction(work)).rejects.toMatchObject({ message: 'part', cause: { message: 'oops' } });
  expect([server.open, logOf(server), hook.mock.calls]).toEqual([[1], ['begin, savepoint 1, rollback'], []]);
});

test('so does a transaction that loses its lease after part of it was committed', async () => {
  const { pool } = fenced({}, { committedEarly: () => new TransactionPartlyCommittedError('part') });
  await expect(pool.transaction(({ link }) => link.broken(new Error('gone')))).rejects.toMatchObject({
    message: 'part',
    cause: { name: 'LeaseEndedError' },
  });
});

test("another transaction's doubt, thrown through this one, does not make this one's rollback doubtful", async () => {
  const { pool } = fenced();
  const hook = vi.fn();
  const work = () => (
    pool.afterRollback(hook),
    Promise.reject(new TransactionPartlyCommittedError('elsewhere'))
  );
  await expect(pool.transaction(work)).rejects.toThrow('elsewhere');
  expect(hook).toHaveBeenCalledOnce();
});

test("a transaction may use another owner's sticky connection, and that of a block beside it", async () => {
  const { pool, server } = fenced();
  const sticky = await createOwner().run(() => pool.connection());
  await runAsOwner(async () => {
    const [beside, done] = [deferred(), deferred()];
    const block = pool.withConnection((db) => (beside.resolve(db), done.promise));
    const db = await beside.promise;
    await pool.transaction(() => Promise.all([sticky.query('a'), db.query('b')]));
    done.resolve();
    await block;
  });
  expect(logOf(server)).toEqual(['a', 'b', 'begin, commit']);
});
