// Taking and releasing pins, and pins within pins.
import { describe, expect, it } from 'vitest';
import { runAsOwner, TransactionPartlyCommittedError } from '../../src/index.js';
import { advance, deferred, never, sleep, watch } from '../support/fake-server.js';
import { onScriptedServer } from './scripted.js';
import { fail, GIVES_UP } from './simulated.js';

const setUp = onScriptedServer();
const GONE = new Error('The link is gone.');
const slow = (text) => (db) => db.query(text, sleep(10));

describe('pin()', () => {
  it.each([1, 2])('called twice at once, in a pool of %i, leaves the first pin whole', async (size) => {
    const { pool, client, sent } = setUp({ size });
    const [first, second] = [watch(pool.pin()), watch(pool.pin())];
    expect(await sent()).toEqual(size === 1 ? ['begin'] : ['begin', 'begin', 'rollback']);
    expect(second.error.message).toMatch(
      /is pinned already, by a call made at the same time\. Await that pin before calling pin\(\)\.$/,
    );
    const clients = [await client(), await client()];
    expect(clients.map(({ db }) => db.id)).toEqual([1, 1]);
    await first.value.release();
    expect(pool.stat()).toMatchObject({ idle: size, busy: 0 });
  });

  it.each([
    [
      'disconnect',
      { message: expect.stringMatching(/is being disconnected\. Await that before calling pin/) },
    ],
    ['close', { name: 'PoolClosedError' }],
  ])('is refused, and rolled back, if %s() is called during its BEGIN', async (method, error) => {
    const { pool, sent } = setUp({}, { transactions: { begin: slow('begin') } });
    const pin = watch(pool.pin());
    await advance();
    const ended = watch(pool[method]());
    expect(await sent(10)).toEqual(['begin', 'rollback']);
    expect([pin.error, ended.state]).toMatchObject([error, 'resolved']);
  });

  it('gives its connection back if its BEGIN fails', async () => {
    const { pool } = setUp({}, { transactions: { begin: fail } });
    await expect(pool.pin()).rejects.toBe(GIVES_UP);
    expect(pool.stat()).toMatchObject({ idle: 1, busy: 0 });
  });

  it.each([true, false])('fails if its connection breaks during its BEGIN (fenced: %s)', async (fenced) => {
    const { pool, client, events } = setUp(
      {},
      { fenced, transactions: { begin: ({ link }) => link.broken(GONE) } },
    );
    await expect(pool.pin()).rejects.toMatchObject({ name: 'LeaseEndedError', cause: GONE });
    expect([(await client()).db.id, events.leak]).toEqual([2, []]);
  });

  it("takes the place of its caller's sticky connection", async () => {
    const { pool } = setUp({ size: 1 });
    const pin = watch(runAsOwner(() => pool.connection().then(() => pool.pin())));
    await advance();
    expect(pin.state).toBe('resolved');
  });

  it('works, and nests, on an adapter that has no transactions', async () => {
    const { pool, server, client, events } = setUp();
    delete server.adapter.transactions;
    const [outer, inner] = [await pool.pin(), await pool.pin()];
    await inner.release();
    await client('SELECT 1');
    await outer.release();
    expect([server.opened[0].log, server.open, events.error]).toEqual([['SELECT 1'], [1], []]);
  });
});

describe("a pin's release", () => {
  it('rolls back once, and not the savepoints that go with it', async () => {
    const { pool, client, sent } = setUp();
    const [pin, inner] = [await pool.pin(), await pool.pin()];
    const { db } = await client('BEGIN');
    await sent();
    await Promise.all([pin.release(), pin.release(), inner.release()]);
    expect(await sent()).toEqual(['rollback']);
    await expect(db.query('SELECT 1')).rejects.toMatchObject({ reason: 'unpinned' });
  });

  it("waits for an inner pin's rollback that is under way", async () => {
    const { pool, sent } = setUp({}, { transactions: { rollbackToSavepoint: slow('undo') } });
    const [pin, inner] = [await pool.pin(), await pool.pin()];
    watch(inner.release());
    await sent();
    watch(pin.release());
    expect([await sent(9), await sent(1)]).toEqual([[], ['rollback']]);
  });

  it('resolves only when the connection has been reset', async () => {
    const { pool, server, client } = setUp();
    server.on.reset = () => sleep(10);
    const pin = await pool.pin();
    watch((await client()).db.query('SELECT 1', never()));
    const released = watch(pin.release());
    await advance(9);
    expect(released.state).toBe('pending');
    await advance(1);
    expect([released.state, pool.stat().idle]).toEqual(['resolved', 1]);
  });

  it('resets a connection that a borrower has discarded, which is shared until then', async () => {
    const { pool, server, client } = setUp();
    const pin = await pool.pin();
    await (await client()).lease.discard();
    expect([(await client()).db.id, server.calls.reset]).toEqual([1, 0]);
    await pin.release();
    expect(server.calls.reset).toBe(1);
  });

  it('says what to do about a statement that committed it', async () => {
    const rollback = () => Promise.reject(new TransactionPartlyCommittedError('A part stands.'));
    const { pool, warnings } = setUp({}, { transactions: { rollback } });
    await (await pool.pin()).release();
    expect(warnings).toMatchObject([
      {
        message: expect.stringMatching(/a statement committed the pin, so what was written before it stays/),
        detail: expect.stringMatching(/^In MySQL a schema change does that.* Run it before pin\(\)\.$/),
      },
    ]);
  });
});

it("when a pin's connection breaks, its borrowers and all that waits are told, and nothing more is sent", async () => {
  const { pool, server, client, sent } = setUp();
  const [pin, inner] = [await pool.pin(), await pool.pin()];
  const [a, b] = [await client('BEGIN'), await client()];
  const waiting = [b.db.query('BEGIN'), pool.pin()].map(watch);
  await sent();
  server.opened[0].link.broken(GONE);
  const later = [a.db.query('SELECT 1'), pool.pin()].map(watch);
  await advance();
  for (const { error } of [...waiting, ...later])
    expect(error).toMatchObject({ reason: 'broken', cause: GONE });
  await inner.release();
  await pin.release();
  expect(await sent()).toEqual([]);
});

describe('an inner pin', () => {
  async function pinned(transactions?) {
    const made = setUp({}, { transactions });
    const outer = await made.pool.pin();
    await made.sent();
    return { ...made, outer };
  }

  it('takes those within it along, and leaves those around it', async () => {
    const { pool, sent } = await pinned();
    const [first, second, third] = [await pool.pin(), await pool.pin(), await pool.pin()];
    expect(await sent()).toEqual(['savepoint pin_1', 'savepoint pin_2', 'savepoint pin_3']);
    for (const pin of [second, third, second, first]) await pin.release();
    expect(await sent()).toEqual(['rollback to pin_2', 'rollback to pin_1']);
  });

  it('ends the leases taken since, and earlier ones only if they have a transaction open', async () => {
    const { pool, client, sent } = await pinned();
    const [inTransaction, earlier] = [await client(), await client()];
    const inner = await pool.pin();
    const later = await client();
    await inTransaction.db.query('BEGIN');
    await sent();
    await inner.release();
    const calls = [inTransaction, later, earlier].map(({ db }) => watch(db.query('BEGIN')));
    expect(await sent()).toEqual(['rollback to pin_1', '(savepoint)']);
    expect(calls.map(({ error }) => error?.reason)).toEqual(['unpinned', 'unpinned', undefined]);
  });

  it("ends an earlier lease whose transaction() is open, and takes that block's turn", async () => {
    const { pool, sent } = await pinned();
    const begin = deferred();
    const open = watch(
      runAsOwner(
        async () => (await pool.connection(), await begin.promise, pool.transaction(() => sleep(10))),
      ),
    );
    await advance();
    const inner = await pool.pin();
    begin.resolve();
    await sent();
    await inner.release();
    watch(pool.proxy().query('SELECT 1'));
    expect(await sent(1)).toEqual(['rollback to pin_1', 'SELECT 1']);
    expect([await sent(10), open.error?.reason]).toEqual([[], 'unpinned']);
  });

  it('takes the turn from a stuck block that it ends, and not from one that it leaves', async () => {
    const { pool, sent } = await pinned();
    watch(pool.withConnection(() => sleep(10)));
    await advance();
    await (await pool.pin()).release();
    watch(pool.proxy().query('SELECT 1'));
    expect([await sent(9), await sent(1)]).toEqual([['savepoint pin_1', 'rollback to pin_1'], ['SELECT 1']]);
    const inner = await pool.pin();
    watch(pool.withConnection(never));
    await sent();
    await inner.release();
    watch(pool.proxy().query('SELECT 2'));
    expect(await sent()).toEqual(['rollback to pin_2', 'SELECT 2']);
  });

  it('is refused inside a transaction, but not in work that has outlived one', async () => {
    const { pool } = await pinned();
    await expect(pool.transaction(() => pool.pin())).rejects.toThrow(
      'cannot be pinned again inside a transaction, whose end would take that pin with it. ' +
        'Call pin() outside transaction().',
    );
    const late = await pool.transaction(() => watch(sleep(10).then(() => pool.pin())));
    await advance(10);
    expect(late.state).toBe('resolved');
  });

  it('waits for a transaction beside it', async () => {
    const { pool, sent } = await pinned();
    watch(pool.transaction(() => sleep(10)));
    await sent();
    watch(pool.pin());
    expect([await sent(9), await sent(1)]).toEqual([[], ['release 1', 'savepoint pin_1']]);
  });

  it('waits for the release of the one before it, which a second release() awaits too', async () => {
    const { pool, sent } = await pinned({ rollbackToSavepoint: slow('undo') });
    const inner = await pool.pin();
    await sent();
    const [, again] = [inner.release(), inner.release(), pool.pin()].map(watch);
    expect([await sent(9), again.state]).toEqual([['undo'], 'pending']);
    expect([await sent(1), again.state]).toEqual([['savepoint pin_2'], 'resolved']);
  });

  it('is rolled back only after the one within it', async () => {
    const { pool, sent } = await pinned({ rollbackToSavepoint: (db, name) => slow(`undo ${name}`)(db) });
    const [first, second] = [await pool.pin(), await pool.pin()];
    await sent();
    [second.release(), first.release()].forEach(watch);
    expect([await sent(9), await sent(1)]).toEqual([['undo pin_2'], ['undo pin_1']]);
    await advance(10);
  });

  it('sends nothing if the pin around it is released while it waits', async () => {
    const { pool, outer, client, sent } = await pinned();
    await client('BEGIN');
    await sent();
    const inner = watch(pool.pin());
    await outer.release();
    expect(await sent()).toEqual(['rollback']);
    expect(inner.error.message).toBe(
      'The pin around this one was released before pin() was done. Await pin() first.',
    );
  });

  it('leaves its rollback to the pin around it, if that is released at the same time', async () => {
    const { pool, outer, server, sent } = await pinned();
    const inner = await pool.pin();
    await sent();
    await Promise.all([inner.release(), outer.release()]);
    expect([await sent(), server.open]).toEqual([['rollback'], [1]]);
  });

  it('costs no connection if its rollback fails after the pin around it was released', async () => {
    const { pool, outer, server, sent } = await pinned({ rollbackToSavepoint: () => sleep(10).then(fail) });
    watch((await pool.pin()).release());
    await sent();
    watch(outer.release());
    expect([await sent(10), server.open]).toEqual([['rollback'], [1]]);
  });
});
