// In a transaction that borrowers join: how long work waits for what may be awaiting it, and what is said of that.
import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, vi } from 'vitest';
import { borrow, joinedTransaction } from '../../src/pool/for-integrations.js';
import { advance, deferred, never, sleep, watch } from '../support/fake-server.js';
import { onScriptedServer } from './scripted.js';
import { fail, GIVES_UP } from './simulated.js';

const setUp = onScriptedServer();
const because = (cause) => `This transaction was rolled back, because ${cause}.`;
const LOST_WRITE = because(
  'a transaction nested in it was rolled back, and took along a write that was not its own. That write was let in ' +
    "because the nested one had been silent for seconds, as if awaiting it. Inside a library's transaction, use " +
    "that transaction's own client, or put a nested pool.transaction() in its place",
);

/** An open transaction with three clients, of which the first has sent `texts`. `end` has its function return. */
async function joined(texts, members?, config = { checkoutTimeoutMs: 100 }) {
  const made = setUp(config, members);
  const [ready, over] = [deferred(), deferred()];
  const outcome = watch(
    joinedTransaction(made.pool, async () => {
      const clients = [await made.client(...texts), await made.client(), await made.client()];
      ready.resolve({ clients, inside: AsyncLocalStorage.snapshot() });
      await over.promise;
    }),
  );
  const { clients, inside } = await ready.promise;
  await made.sent();
  const [a, b, c] = clients.map(({ db }) => db);
  const nest = (work, options?) => watch(inside(() => joinedTransaction(made.pool, work, options)));
  async function end(how = 'resolve') {
    for (const { lease } of clients) lease.release();
    over[how](GIVES_UP);
    await advance();
    return outcome;
  }
  return { ...made, a, b, c, inside, nest, end, leave: () => clients[0].lease.release() };
}

describe("beside a library's transaction that is silent", () => {
  it.each([
    ['a read', 25, 'SELECT 1', ({ b }) => watch(b.query('SELECT 1'))],
    ['a write', 3000, 'INSERT 1', ({ b }) => watch(b.query('INSERT 1'))],
    ['a BEGIN', 4000, '(savepoint)', ({ b }) => watch(b.query('BEGIN'))],
    [
      'a BEGIN through a proxy',
      4000,
      '(savepoint)',
      ({ pool, inside }) => watch(inside(() => pool.proxy().query('BEGIN'))),
    ],
    ['a nested transaction', 4000, 'savepoint 1', ({ nest }) => nest(never)],
  ])('%s is let in after %i ms', async (name, ms, text, start) => {
    const made = await joined(['BEGIN'], {}, { checkoutTimeoutMs: name.includes('proxy') ? 5000 : 10 });
    start(made);
    expect(await made.sent(ms - 1)).toEqual([]);
    expect(await made.sent(1)).toEqual([text]);
    expect(made.warnings).toHaveLength(name === 'a read' ? 0 : 1);
  });

  it("a nested transaction's own timeout holds", async () => {
    const { nest } = await joined(['BEGIN']);
    const nested = nest(never, { timeoutMs: 50 });
    await advance(50);
    expect(nested.error.message).toMatch(/savepoints on one connection and take turns/);
  });

  it("the silence starts again with each of its own calls, and not with another's", async () => {
    const { a, b, c, sent } = await joined(['BEGIN']);
    watch(b.query('INSERT 1'));
    await advance(100);
    await a.query('SELECT 1');
    await advance(100);
    await c.query('SELECT 2');
    expect(await sent(2899)).toEqual(['SELECT 1', 'SELECT 2']);
    expect(await sent(1)).toEqual(['INSERT 1']);
  });

  it('time in which a statement runs does not count, and the adapter is asked less often as it lasts', async () => {
    let running = true;
    const activity = vi.fn(() => ({ running }));
    const { b, c, sent } = await joined(['BEGIN'], { activity });
    [b.query('INSERT 1'), c.query('INSERT 2')].forEach(watch);
    await advance(500);
    running = false;
    activity.mockClear();
    expect(await sent(2999)).toEqual([]);
    expect(await sent(1)).toEqual(['INSERT 1', 'INSERT 2']);
    expect(activity.mock.calls.length).toBeLessThan(40);
  });

  it.each([
    ['has no such member', undefined, 0],
    ['does not know', () => undefined, 0],
    ['throws', fail, 1],
  ])('it counts as silent if the adapter, asked what runs, %s', async (_, activity, errors) => {
    const { b, sent, events } = await joined(['BEGIN'], { activity });
    watch(b.query('SELECT 1'));
    expect([await sent(25), events.error.length]).toEqual([['SELECT 1'], errors]);
  });

  it('once a write is in, further writes follow at once, but a read or a BEGIN still waits', async () => {
    const { a, b, c, sent } = await joined(['BEGIN']);
    watch(b.query('INSERT 1'));
    await advance(3000);
    await a.query('SELECT 1');
    [b.query('INSERT 2'), b.query('SELECT 2'), c.query('BEGIN')].forEach(watch);
    expect(await sent(24)).toEqual(['INSERT 1', 'SELECT 1', 'INSERT 2']);
    expect(await sent(3975)).toEqual(['SELECT 2']);
    expect(await sent(1)).toEqual(['(savepoint)']);
  });

  it('a write that cannot wait goes at once, with a warning, and its loss fails the whole', async () => {
    const { a, b, end, warnings } = await joined(['BEGIN']);
    b.exec('INSERT 1');
    await a.query('ROLLBACK');
    expect((await end()).error.message).toBe(LOST_WRITE);
    expect(warnings).toEqual([
      {
        code: 'LEASEHOLD_HELD_UP',
        message: expect.stringMatching(/a statement waited seconds for a nested transaction that seemed/),
        detail:
          "Inside a library's transaction, use that transaction's own client, or put a nested pool.transaction() " +
          'in its place. Await other work before a nested transaction begins.',
      },
    ]);
  });

  it('any other call that cannot wait goes at once, and binds nothing', async () => {
    const { a, b, end, warnings } = await joined(['BEGIN']);
    b.exec('SHOW version');
    await a.query('ROLLBACK');
    expect([(await end()).state, warnings]).toEqual(['resolved', []]);
  });

  it('a BEGIN that cannot wait is refused', async () => {
    const { b, sent } = await joined(['BEGIN']);
    expect(() => b.exec('BEGIN')).toThrow(/cannot, because it is synchronous/);
    expect(await sent()).toEqual([]);
  });

  it('a transaction that was let in may roll back by itself', async () => {
    const { a, b, end } = await joined(['BEGIN']);
    watch(b.query('BEGIN'));
    await advance(4000);
    for (const text of ['INSERT 1', 'ROLLBACK']) await b.query(text);
    await a.query('COMMIT');
    expect((await end()).state).toBe('resolved');
  });

  it.each(['COMMIT', 'ROLLBACK'])('its %s never passes a transaction that was let in', async (text) => {
    const { a, b, sent } = await joined(['BEGIN'], {}, { checkoutTimeoutMs: 9000 });
    watch(b.query('BEGIN'));
    await sent(4000);
    const ending = watch(a.query(text));
    expect([await sent(9000), ending.error?.name]).toEqual([[], 'ConnectionTimeoutError']);
  });

  it('if its borrower leaves, it is rolled back only after one that was let in has ended', async () => {
    const { b, leave, sent } = await joined(['BEGIN']);
    watch(b.query('BEGIN'));
    await sent(4000);
    leave();
    expect(await sent(10)).toEqual([]);
    await b.query('COMMIT');
    expect(await sent()).toEqual(['(release)', 'rollback to begin_1']);
  });

  it('if its borrower leaves, it is rolled back only after a nested transaction has ended', async () => {
    const { nest, leave, sent } = await joined(['BEGIN']);
    nest(() => sleep(10));
    await sent(4000);
    leave();
    expect(await sent(9)).toEqual([]);
    expect(await sent(1)).toEqual(['release 1', 'rollback to begin_1']);
  });

  it('nothing is let in while its COMMIT is unanswered', async () => {
    const { a, b, sent } = await joined(['BEGIN']);
    [a.query('COMMIT', sleep(5000)), b.query('INSERT 1')].forEach(watch);
    expect(await sent(4999)).toEqual(['(release)']);
    expect(await sent(1)).toEqual(['INSERT 1']);
  });

  it('nothing is let in once its borrower has left', async () => {
    const { a, b, leave, sent } = await joined([]);
    [a.query('BEGIN', sleep(5000)), b.query('INSERT 1')].forEach(watch);
    leave();
    expect(await sent(4999)).toEqual(['(savepoint)']);
    expect(await sent(1)).toEqual(['rollback to begin_1', 'INSERT 1']);
  });
});

describe('from around a nested transaction that is silent', () => {
  async function around(work = never, members?) {
    const made = await joined([], members);
    made.nest(work);
    await made.sent();
    return made;
  }

  it.each([
    ['SELECT 1', 25, 0],
    ['INSERT 1', 3000, 1],
  ])('%s is let in after %i ms', async (text, ms, warned) => {
    const { a, sent, warnings } = await around();
    watch(a.query(text));
    expect(await sent(ms - 1)).toEqual([]);
    expect([await sent(1), warnings.length]).toEqual([[text], warned]);
  });

  it('a BEGIN is refused after 30 s, and the calls behind it go on', async () => {
    const { a, b, sent } = await around();
    const [begin] = [a.query('BEGIN'), b.query('SELECT 1')].map(watch);
    expect([await sent(29_999), begin.state]).toEqual([[], 'pending']);
    expect(await sent(1)).toEqual(['SELECT 1']);
    expect(begin.error.message).toBe(
      'This call was not sent. It had to wait for a nested transaction() that has been silent for 30000 ms, and ' +
        'so seems to be awaiting it. Await such work before that transaction begins, or start it in that block.',
    );
  });

  it('calls go in order, and with no warning, if it ends in time', async () => {
    const { a, b, sent, warnings } = await around(() => sleep(1000));
    [a.query('INSERT 1'), b.query('SELECT 1'), a.query('BEGIN')].forEach(watch);
    expect(await sent(999)).toEqual([]);
    expect([await sent(1), warnings]).toEqual([['release 1', 'INSERT 1', 'SELECT 1', '(savepoint)'], []]);
  });

  it('nothing is let in while its rollback is unanswered', async () => {
    const transactions = { rollbackToSavepoint: () => sleep(5000) };
    const { a, sent, end } = await around(fail, { transactions });
    watch(a.query('INSERT 1'));
    expect(await sent(4999)).toEqual([]);
    expect([await sent(1), (await end()).state]).toEqual([['INSERT 1'], 'resolved']);
  });

  it('the silence counts from when its function runs', async () => {
    const { a, sent } = await around(never, { transactions: { savepoint: () => sleep(500) } });
    watch(a.query('SELECT 1'));
    expect(await sent(524)).toEqual([]);
    expect(await sent(1)).toEqual(['SELECT 1']);
  });

  it('a read does not pass a write that waits', async () => {
    const { a, b, sent } = await around();
    [a.query('INSERT 1'), b.query('SELECT 1')].forEach(watch);
    expect(await sent(2999)).toEqual([]);
    expect(await sent(1)).toEqual(['INSERT 1', 'SELECT 1']);
  });

  it('a write that it takes along fails the whole', async () => {
    const { a, end } = await around(() => sleep(3500).then(fail));
    watch(a.query('INSERT 1'));
    await advance(3500);
    expect((await end()).error.message).toBe(LOST_WRITE);
  });

  it("a write that was let in goes with its own transaction's rollback, and fails nothing else", async () => {
    const { pool, client, nest, sent, end } = await joined([]);
    const middle = nest(async () => {
      const { db } = await client();
      const write = sleep(10).then(() => db.query('INSERT 1'));
      await joinedTransaction(pool, () => write);
      fail();
    });
    expect(await sent(3010)).toEqual([
      'savepoint 1',
      'savepoint 2',
      'INSERT 1',
      'release 2',
      'rollback to 1',
    ]);
    expect([middle.error, (await end()).state]).toEqual([GIVES_UP, 'resolved']);
  });

  it('a call that waits fails when the connection breaks', async () => {
    const { a, server } = await around();
    const call = watch(a.query('INSERT 1'));
    server.opened[0].link.broken(GIVES_UP);
    await advance();
    expect(call.error).toMatchObject({ name: 'LeaseEndedError', cause: GIVES_UP });
  });
});

describe("a client's rollback to a savepoint of its own", () => {
  const UNDONE = because(
    "a client's ROLLBACK TO SAVEPOINT in it undid another borrower's write. Use a nested pool.transaction() in " +
      'place of that savepoint, or send that write on the same client',
  );

  it.each([
    ['a SAVEPOINT x, b INSERT 1, a ROLLBACK TO x', UNDONE],
    ['a SAVEPOINT x, a INSERT 1, b INSERT 2, a ROLLBACK TO x', UNDONE],
    ['a SAVEPOINT x, b INSERT 1, a SAVEPOINT y, a ROLLBACK TO x', UNDONE],
    ['a SAVEPOINT x, b SAVEPOINT y; INSERT 1, a ROLLBACK TO x', UNDONE],
    ['a SAVEPOINT x, b INSERT 1, a SAVEPOINT y, a INSERT 2, a ROLLBACK TO y', undefined],
    ['a SAVEPOINT x, b INSERT 1, a SAVEPOINT x, a ROLLBACK TO x', undefined],
    ['a SAVEPOINT x, b SAVEPOINT y, b SELECT 1, a ROLLBACK TO x', undefined],
    ['a SAVEPOINT x, b INSERT 1, a ROLLBACK TO unknown', undefined],
  ])('fails the whole only if it takes along the write of another: %s', async (story, message) => {
    const made = await joined([]);
    for (const move of story.split(', ')) await made[move[0]].query(move.slice(2));
    const { state, error } = await made.end();
    expect([state, error?.message]).toEqual([message ? 'rejected' : 'resolved', message]);
  });

  it('is not bound by a call that cannot wait, as most of those send nothing', async () => {
    const { a, b, end } = await joined(['SAVEPOINT x']);
    b.exec('SHOW version');
    await a.query('ROLLBACK TO x');
    expect((await end()).state).toBe('resolved');
  });
});

describe('at its end, a transaction', () => {
  it.each([
    ['resolve', 'commit'],
    ['reject', 'rollback'],
  ])('that is to %s waits for the rollback of what a client left open', async (how, last) => {
    const transactions = { rollbackToSavepoint: () => sleep(10) };
    const { end, sent } = await joined(['BEGIN'], { transactions });
    await end(how);
    expect([await sent(9), await sent(1)]).toEqual([[], [last]]);
  });

  it('waits for a client that is still held until that has been silent for 100 ms', async () => {
    const { pool, client, sent } = setUp();
    let db;
    watch(joinedTransaction(pool, async () => void ({ db } = await client())));
    await advance(75);
    await db.query('INSERT 1');
    expect([await sent(99), await sent(1)]).toEqual([['begin', 'INSERT 1'], ['commit']]);
  });

  it('goes on as soon as its last client is released, even one of a savepoint', async () => {
    const { pool, sent } = setUp();
    const leases = [];
    const keep = async () => void leases.push(await borrow(pool));
    watch(joinedTransaction(pool, () => keep().then(() => joinedTransaction(pool, keep))));
    expect(await sent(100)).toEqual(['begin', 'savepoint 1', 'release 1']);
    await leases[0].connection.query('INSERT 1');
    leases[0].release();
    expect(await sent(10)).toEqual(['INSERT 1']);
    leases[1].release();
    expect(await sent()).toEqual(['commit']);
  });

  it('does not wait for the clients of the one around it, or for any if it has failed', async () => {
    const { pool, client, sent } = setUp();
    const work = async () => (await client(), await joinedTransaction(pool, () => {}), fail());
    watch(joinedTransaction(pool, work));
    expect(await sent()).toEqual(['begin', 'savepoint 1', 'release 1', 'rollback']);
  });

  it('keeps its connection, unless a client has discarded it', async () => {
    const { pool, client, events } = setUp();
    await joinedTransaction(pool, async () => {
      const { lease, db } = await client();
      watch(db.query('SELECT 1', never()));
      lease.release();
    });
    await advance();
    expect(events.close).toEqual([]);
    await joinedTransaction(pool, async () => void (await client()).lease.discard());
    await advance();
    expect(events.close).toMatchObject([{ reason: 'discarded' }]);
  });
});
