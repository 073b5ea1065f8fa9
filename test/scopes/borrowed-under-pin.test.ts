// Borrowers that send BEGIN themselves while they share a pin's connection.
import { describe, expect, it } from 'vitest';
import { isLeftOpenByGuest } from '../../src/pool/for-integrations.js';
import { advance, deferred, sleep, watch } from '../support/fake-server.js';
import { onScriptedServer } from './scripted.js';

const setUp = onScriptedServer();
const FAILURE = new Error('The statement failed.');
const failing = () => sleep(1).then(() => Promise.reject(FAILURE));

/** The first of three borrowers has sent `texts`. */
async function pinned(texts, config?, members?) {
  const made = setUp(config, members);
  await made.pool.pin();
  const [a, b, c] = [await made.client(...texts), await made.client(), await made.client()];
  await made.sent();
  return { ...made, a: a.db, b: b.db, c: c.db, leave: () => a.lease.release() };
}

describe("beside another borrower's transaction", () => {
  it('a BEGIN waits until the COMMIT is answered, and its later calls stay behind it', async () => {
    const { a, b, sent } = await pinned(['BEGIN']);
    for (const text of ['BEGIN', 'SELECT 1']) watch(b.query(text));
    expect(await sent(2000)).toEqual([]);
    watch(a.query('COMMIT', sleep(10)));
    expect(await sent(9)).toEqual(['(release)']);
    expect(await sent(1)).toEqual(['(savepoint)', 'SELECT 1']);
  });

  it('a batch waits if it has a BEGIN anywhere', async () => {
    const { a, b, sent } = await pinned(['BEGIN']);
    watch(b.query('SELECT 1; BEGIN'));
    expect(await sent(2000)).toEqual([]);
    await a.query('ROLLBACK');
    expect(await sent()).toEqual(['(rollback)', 'SELECT 1; (savepoint)']);
  });

  it.each([
    ['a BEGIN', ({ b }) => b.query('BEGIN')],
    ['transaction()', ({ pool }) => pool.transaction(() => {})],
    ['an inner pin', ({ pool }) => pool.pin()],
  ])('%s waits no longer than a checkout, and says why', async (_, start) => {
    const made = await pinned(['BEGIN'], { checkoutTimeoutMs: 9000 });
    const outcome = watch(start(made));
    expect([await made.sent(8999), outcome.state]).toEqual([[], 'pending']);
    await advance(1);
    expect(outcome.error.message).toMatch(/transactions are savepoints on one connection and take turns/);
  });

  it('a read goes at once, and a COMMIT with no BEGIN ends nothing', async () => {
    const { a, b, sent, warnings } = await pinned(['BEGIN']);
    for (const text of ['SELECT 1', 'COMMIT', 'ROLLBACK']) await b.query(text);
    b.exec('SELECT 2');
    await a.query('ROLLBACK');
    expect(await sent()).toEqual(['SELECT 1', '(nothing)', '(nothing)', 'SELECT 2', '(rollback)']);
    expect(warnings).toEqual([]);
  });

  it.each([
    [5000, 1000],
    [400, 200],
  ])('with a checkout timeout of %i ms, a write is let in after %i ms', async (checkoutTimeoutMs, ms) => {
    const { b, c, sent } = await pinned(['BEGIN'], { checkoutTimeoutMs });
    for (const text of ['INSERT 1', 'SELECT 1']) watch(b.query(text));
    expect(await sent(ms - 1)).toEqual([]);
    expect(await sent(1)).toEqual(['INSERT 1', 'SELECT 1']);
    watch(c.query('INSERT 2'));
    expect(await sent()).toEqual(['INSERT 2']);
  });

  it('a write waits anew for the transaction that gets the next turn', async () => {
    const { a, b, c, sent, warnings } = await pinned(['BEGIN']);
    [b.query('INSERT 1'), b.query('BEGIN'), c.query('INSERT 2')].forEach(watch);
    await advance(500);
    await a.query('ROLLBACK');
    expect(await sent(999)).toEqual(['(rollback)', 'INSERT 1', '(savepoint)']);
    expect([await sent(1), warnings]).toEqual([['INSERT 2'], []]);
  });

  it('a write that cannot wait goes at once, and its loss is a warning', async () => {
    const { a, b, sent, warnings } = await pinned(['BEGIN']);
    b.exec('INSERT 1');
    await a.query('ROLLBACK');
    expect(await sent()).toEqual(['INSERT 1', '(rollback)']);
    expect(warnings).toEqual([
      {
        code: 'LEASEHOLD_WRITE_LOST',
        message: expect.stringMatching(/a write was rolled back with another borrower's transaction, since/),
        detail: 'Make that write before or after the transaction, or test it without a pin.',
      },
    ]);
  });
});

describe('the turn', () => {
  it.each([
    [[], 'BEGIN'],
    [['BEGIN'], 'ROLLBACK'],
  ])('passes on after %j and a %s that fails', async (before, text) => {
    const { a, b } = await pinned(before);
    const [failed, next] = [watch(a.query(text, failing())), watch(b.query('BEGIN'))];
    await advance(1);
    expect([failed.error, next.state]).toEqual([FAILURE, 'resolved']);
  });

  it.each([
    [[], 'BEGIN; INSERT 1; COMMIT'],
    [[], 'BEGIN; INSERT 1'],
    [['BEGIN'], 'INSERT 1; COMMIT'],
    [['BEGIN'], 'COMMIT'],
    [['BEGIN'], 'BEGIN'],
  ])('is kept after %j and a "%s" that fails, until the ROLLBACK', async (before, text) => {
    const { a, b, sent } = await pinned(before);
    [a.query(text, failing()), b.query('BEGIN')].forEach(watch);
    expect(await sent(10)).toHaveLength(1);
    await a.query('ROLLBACK');
    expect(await sent()).toEqual(['(rollback)', '(savepoint)']);
  });

  it('passes on after a whole transaction in one batch', async () => {
    const { a, b, sent } = await pinned([]);
    [a.query('BEGIN; INSERT 1; COMMIT', sleep(10)), b.query('BEGIN')].forEach(watch);
    expect(await sent(9)).toEqual(['(savepoint); INSERT 1; (release)']);
    expect(await sent(1)).toEqual(['(savepoint)']);
  });

  it('is not taken by a COMMIT with no BEGIN', async () => {
    const { a, b, sent } = await pinned([]);
    [a.query('COMMIT', sleep(10)), b.query('BEGIN')].forEach(watch);
    expect(await sent()).toEqual(['(nothing)', '(savepoint)']);
  });

  it('is kept by a borrower that begins again before its COMMIT is answered', async () => {
    const { a, b, sent } = await pinned(['BEGIN']);
    [b.query('BEGIN'), a.query('COMMIT', sleep(5)), a.query('BEGIN', sleep(10))].forEach(watch);
    expect(await sent(10)).toEqual(['(release)', '(savepoint)']);
    await a.query('COMMIT');
    expect(await sent()).toEqual(['(release)', '(savepoint)']);
  });
});

describe('a transaction that its borrower leaves', () => {
  it('is rolled back by its own name, once its BEGIN is answered', async () => {
    const { a, b, leave, sent } = await pinned(['BEGIN', 'COMMIT']);
    watch(a.query('BEGIN', sleep(10)));
    leave();
    expect([await sent(9), isLeftOpenByGuest(a)]).toEqual([['(savepoint)'], false]);
    expect([await sent(1), isLeftOpenByGuest(a)]).toEqual([['rollback to begin_2'], true]);
    await b.query('BEGIN');
    expect([a, b].map(isLeftOpenByGuest)).toEqual([true, true]);
  });

  it("is not taken for another borrower's", async () => {
    const { a, b } = await pinned(['BEGIN']);
    expect([a, b].map(isLeftOpenByGuest)).toEqual([true, false]);
  });

  it('is no error of its own if the connection breaks during its rollback', async () => {
    const answer = deferred();
    const transactions = { rollbackToSavepoint: () => answer.promise };
    const { leave, server, events } = await pinned(['BEGIN'], {}, { transactions });
    leave();
    await advance();
    server.opened[0].link.broken(new Error('The link is gone.'));
    answer.reject(FAILURE);
    await advance();
    expect(events.error).not.toContain(FAILURE);
  });
});

it('PREPARE TRANSACTION is refused with its whole batch', async () => {
  const { a, sent } = await pinned(['BEGIN']);
  await expect(a.query('INSERT 1; PREPARE TRANSACTION')).rejects.toThrow(
    'PREPARE TRANSACTION was not sent, because it would end the transaction of transaction() or pin(). ' +
      'Use a connection outside them, and send BEGIN yourself.',
  );
  expect(await sent()).toEqual([]);
});

describe('read-only', () => {
  const REFUSED = /it was made in a transaction that is read-only/;
  const insert = (db) => db.query('INSERT 1');

  it('is left to a server that can be told, once, after the outermost savepoint is set', async () => {
    const transactions = {
      savepoint: (db) => sleep(5).then(() => db.query('savepoint')),
      releaseSavepoint: () => {},
      makeReadOnly: (db) => db.query('read only'),
    };
    const { pool, sent, warnings } = await pinned([], {}, { transactions });
    watch(pool.transaction(() => pool.transaction(insert), { readOnly: true }));
    expect(await sent(10)).toEqual(['savepoint', 'read only', 'savepoint', 'INSERT 1']);
    watch(pool.transaction(insert));
    expect([await sent(5), warnings]).toEqual([['savepoint', 'INSERT 1'], []]);
  });

  it('is otherwise kept by the pool, but only under a pin', async () => {
    const { pool, warnings } = setUp();
    expect(await pool.transaction(insert, { readOnly: true })).toBe('1:INSERT 1');
    await pool.pin();
    await expect(pool.transaction(insert, { readOnly: true })).rejects.toThrow(REFUSED);
    expect([await pool.transaction(insert), warnings]).toEqual(['1:INSERT 1', []]);
  });

  it('is a warning where neither can keep it', async () => {
    const { pool, warnings } = await pinned([], {}, { fenceRules: undefined });
    await pool.transaction(insert, { readOnly: true });
    expect(warnings).toMatchObject([{ code: 'LEASEHOLD_WRITES_NOT_PREVENTED' }]);
  });

  it('binds only the borrower that asked for it, and only until its COMMIT is sent', async () => {
    const { a, b, sent } = await pinned(['BEGIN READ ONLY']);
    await expect(insert(a)).rejects.toThrow(REFUSED);
    b.exec('INSERT 2');
    [a.query('COMMIT', sleep(10)), insert(a)].forEach(watch);
    expect(await sent()).toEqual(['INSERT 2', '(release)', 'INSERT 1']);
  });
});
