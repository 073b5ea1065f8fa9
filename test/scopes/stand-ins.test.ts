// What is sent in place of a borrower's own BEGIN, COMMIT and the like, and the order in which its calls go.
import { describe, expect, it, vi } from 'vitest';
import { ReadOnlyError, UsageError } from '../../src/index.js';
import { borrow, joinedTransaction } from '../../src/pool/for-integrations.js';
import { advance, fakeServer, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const KINDS = { BEGIN: 'begin', COMMIT: 'commit', ROLLBACK: 'rollback', SET: 'set', NEXT: 'set-next' };
Object.assign(KINDS, { SAVEPOINT: 'savepoint', UNDO: 'rollback-to' });

const stepOf = (text) => ({
  kind: KINDS[text.split(' ')[0]] ?? 'other',
  readOnly: text.includes('READ ') ? text.endsWith('ONLY') : undefined,
  isolation: /\((.+)\)/.exec(text)?.[1],
});
const nameOf = ({ action, readOnly }) => (readOnly ? `${action} read-only` : action);

/** A call that is replaced is logged as what the pool asked to have done with it. */
const fenceRules = {
  refusal: (_, __, [text]) => (text.endsWith('at once') ? 'throw' : undefined),
  writeIn: (_, __, [text]) => (text === 'write' ? text : undefined),
  transactionCall(target, method, [text]) {
    const steps = text.split('; ').map(stepOf);
    if (steps[0].kind === 'other') return undefined;
    const replace = (standIns, settled) => ({
      target,
      method,
      args: [],
      run: () => target.query(standIns.map(nameOf).join('; ')).then(() => settled(false)),
    });
    return { steps, replace };
  },
};

function poolWith(members = {}) {
  const transactions = { ...fakeServer().adapter.transactions, makeReadOnly() {}, ...members };
  const { pool, server } = setUp({ checkoutTimeoutMs: 100 }, { fenced: true, fenceRules, transactions });
  return { pool, server, log: () => server.opened[0].log };
}

async function onLease(asked, work) {
  using lease = await asked;
  await work(lease.connection);
}

const PLACES = {
  'a pin': (pool, work) => pool.pin().then(() => onLease(pool.checkout(), work)),
  'a transaction': (pool, work, options) => pool.transaction(work, options),
  'a joined transaction': (pool, work) => joinedTransaction(pool, () => onLease(borrow(pool), work)),
  'a pinned transaction': (pool, work) => pool.pin().then(() => pool.transaction(work)),
  'a checkout in a pinned transaction': (pool, work) =>
    pool.pin().then(() => pool.transaction(() => onLease(pool.checkout(), work))),
};

async function play(place, story, options = {}) {
  const { pool, log } = poolWith();
  const sent = [];
  const work = async (db) => {
    for (const text of story.split(', ')) sent.push(await db.query(text).then(() => log().at(-1)));
  };
  const outcome = watch(PLACES[place](pool, work, options));
  await advance();
  return { sent: sent.join(', '), outcome };
}

it.each([
  ['a pin', 'BEGIN, BEGIN READ ONLY, COMMIT', 'savepoint, nothing, release'],
  ['a pin', 'BEGIN READ ONLY, ROLLBACK, BEGIN', 'savepoint read-only, rollback, savepoint'],
  ['a pin', 'BEGIN; write; COMMIT', 'savepoint; keep; release'],
  ['a pin', 'ROLLBACK, COMMIT, SET (serializable)', 'nothing, nothing, nothing'],
  ['a pin', 'BEGIN, SET READ WRITE, SET (serializable)', 'savepoint, nothing, nothing'],
  ['a pin', 'BEGIN, SAVEPOINT, UNDO', 'savepoint, SAVEPOINT, UNDO'],
  ['a pin', 'SAVEPOINT, UNDO', 'SAVEPOINT, UNDO'],
  ['a pin', 'NEXT READ ONLY, BEGIN, COMMIT, BEGIN', 'nothing, savepoint read-only, release, savepoint'],
  ['a pin', 'NEXT READ ONLY, BEGIN READ ONLY', 'nothing, savepoint read-only'],
  ['a pin', 'NEXT READ ONLY, BEGIN READ WRITE', 'nothing, savepoint'],
  ['a pin', 'NEXT READ ONLY, NEXT READ WRITE, BEGIN', 'nothing, nothing, savepoint'],
  ['a pin', 'NEXT READ ONLY, NEXT (serializable), BEGIN', 'nothing, nothing, savepoint read-only'],
  ['a transaction', 'SET READ ONLY, ROLLBACK', 'SET READ ONLY, ROLLBACK'],
  ['a transaction', 'BEGIN, SET READ ONLY, ROLLBACK', 'savepoint, nothing read-only, rollback'],
  ['a joined transaction', 'BEGIN, COMMIT, ROLLBACK', 'savepoint, release, nothing'],
  ['a pinned transaction', 'SET READ ONLY', 'nothing read-only'],
  ['a checkout in a pinned transaction', 'ROLLBACK', 'nothing'],
])('in %s, "%s" is sent as "%s"', async (place, story, sent) => {
  expect(await play(place, story)).toMatchObject({ sent, outcome: { state: 'resolved' } });
});

it.each(['a joined transaction', 'a pinned transaction'])(
  'a ROLLBACK with no BEGIN is not sent in %s, which fails at its end',
  async (place) => {
    const { sent, outcome } = await play(place, 'ROLLBACK');
    expect([sent, outcome.error.message]).toEqual([
      'nothing',
      'This transaction was rolled back, because a ROLLBACK with no BEGIN was sent in it. To roll it back, throw.',
    ]);
  },
);

it('where the server cannot refuse writes, the pool does, until the transaction says READ WRITE', async () => {
  const { pool, log } = poolWith({ makeReadOnly: undefined });
  await PLACES['a pin'](pool, async (db) => {
    for (const text of ['BEGIN READ ONLY', 'SET (serializable)', 'SET READ WRITE', 'SET READ ONLY']) {
      await db.query(text);
      if (text.endsWith('WRITE')) await db.query('write');
      else await expect(db.query('write')).rejects.toBeInstanceOf(ReadOnlyError);
    }
    expect(log()).toEqual(['begin', 'savepoint', 'nothing', 'nothing', 'write', 'nothing']);
  });
});

it.each([
  [undefined, 'BEGIN (repeatable read), COMMIT', 'repeatable read'],
  [undefined, 'BEGIN, SET (serializable), COMMIT', 'serializable'],
  ['repeatable read', 'NEXT (serializable)', 'serializable'],
  [undefined, 'SET (serializable)', undefined],
  [undefined, 'BEGIN (read committed), COMMIT', undefined],
  ['repeatable read', 'BEGIN (repeatable read), COMMIT', undefined],
  ['serializable', 'BEGIN (repeatable read), COMMIT', undefined],
])('in a transaction that is %s, "%s" warns of the level %s', async (isolation, story, asked) => {
  using warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const { outcome } = await play('a transaction', story, { isolation });
  const warning = [
    `Pool "primary": a transaction inside pool.transaction() asked to be ${asked}, which has no effect, because it is a savepoint.`,
    expect.objectContaining({
      code: 'LEASEHOLD_ISOLATION_IGNORED',
      detail: `Ask for it on the outermost one: pool.transaction(fn, { isolation: '${asked}' }).`,
    }),
  ];
  expect([outcome.state, warn.mock.calls]).toEqual(['resolved', asked ? [warning] : []]);
});

it('under a pin, a BEGIN through a proxy is rolled back and reported, and no other call is', async () => {
  const { pool, log } = poolWith({ isOpen: () => true });
  await pool.pin();
  expect(await pool.proxy().query('read')).toBe('1:read');
  await expect(pool.proxy().query('BEGIN')).rejects.toThrow('left a transaction open');
  await advance();
  expect(log().at(-1)).toMatch(/^rollback to/);
});

describe('a BEGIN behind another transaction', () => {
  const CANNOT_WAIT =
    'This BEGIN has to wait for another transaction on the same connection, and cannot, because it is ' +
    'synchronous. Under a pin, or within transaction(), finish one transaction before you begin the next.';

  async function behindAnother() {
    const { server, pool, log } = poolWith();
    await pool.pin();
    const [first, second] = [await pool.checkout(), await pool.checkout()];
    await first.connection.query('BEGIN');
    return { server, first: first.connection, db: second.connection, log: () => log().slice(2) };
  }

  it('is refused if it is synchronous', async () => {
    const { db, log } = await behindAnother();
    expect(() => db.query('BEGIN at once')).toThrow(new UsageError(CANNOT_WAIT));
    expect(log()).toEqual([]);
  });

  it('keeps the later calls of its lease behind it, each time', async () => {
    const { first, db, log } = await behindAnother();
    for (const text of ['BEGIN', 'a', 'b', 'COMMIT']) watch(db.query(text));
    await first.query('COMMIT');
    await advance();
    await first.query('BEGIN');
    for (const text of ['BEGIN', 'c']) watch(db.query(text));
    await advance();
    await first.query('ROLLBACK');
    await advance();
    expect(log().join(' ')).toBe('release savepoint a b release savepoint rollback savepoint c');
  });

  it('fails those calls with it when it times out, and none that come afterwards', async () => {
    const { db, log } = await behindAnother();
    const calls = [watch(db.query('BEGIN'))];
    await advance(50);
    calls.push(watch(db.query('a')), watch(db.query('b')));
    await advance(50);
    expect(calls[0].error.message).toContain('Another one is still open');
    for (const { error } of calls) expect(error).toBe(calls[0].error);
    await db.query('afterwards');
    expect(log()).toEqual(['afterwards']);
  });

  it('waits beyond the timeout for as long as its line moves', async () => {
    const { pool } = poolWith();
    await pool.pin();
    const work = async (db) => (await db.query('BEGIN'), await sleep(60), db.query('COMMIT'));
    const outcome = watch(Promise.all([1, 2, 3, 4].map(() => onLease(pool.checkout(), work))));
    await advance(240);
    expect(outcome.state).toBe('resolved');
  });

  it('fails when the pinned connection breaks', async () => {
    const { db, server } = await behindAnother();
    const calls = ['BEGIN', 'a'].map((text) => watch(db.query(text)));
    server.opened[0].link.broken(new Error('gone'));
    await advance();
    expect(calls.map(({ error }) => error?.name)).toEqual(['LeaseEndedError', 'LeaseEndedError']);
  });

  it.each([
    ['BEGIN at once', CANNOT_WAIT],
    ['BEGIN', 'Another one is still open'],
  ])("on a transaction's own connection fails the whole if it gets no turn: %s", async (text, message) => {
    const { pool } = poolWith();
    let refusal;
    const work = async (db) => {
      await db.query('BEGIN');
      refusal = await (async () => db.query(text))().catch((error) => error);
      await db.query('COMMIT');
    };
    const outcome = watch(pool.transaction(work));
    await advance(100);
    expect(refusal.message).toContain(message);
    expect(outcome.error.message).toContain('a BEGIN in it never got its turn');
  });
});
