import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, vi } from 'vitest';
import { advance, fakeServer, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const setUp = onVirtualTime();
const storage = new AsyncLocalStorage();

/** A driver with callbacks, which answers after 10 ms with the arguments that it was given. */
function withCallbacks(members = {}, config = {}) {
  const { adapter } = fakeServer();
  function send(first, ...rest) {
    const { text = first, answer = [null, 'rows'], callback = rest.at(-1) } = first;
    this.dirty = true;
    this.isOpen = text === 'begin';
    storage.exit(() => setTimeout(() => ((this.dirty = false), callback(...answer)), 10));
  }
  const methods = {
    send,
    define(name, fn) {
      this[name] = fn;
    },
    on(event, listener) {
      this.dirty = true;
      this.listener = listener;
    },
    async each(rows, work) {
      for (const row of rows) await sleep(1).then(() => work(row));
    },
    atOnce: (work) => work(),
    /** The test says what the driver does. */
    act(first, ...rest) {
      return first.act(this, ...rest);
    },
  };
  const connect = async (link) => Object.assign(await adapter.connect(link), methods);
  const transactions = { ...adapter.transactions, isOpen: (connection) => connection.isOpen === true };
  const made = setUp({ size: 1, ...config }, { connect, transactions, ...members });
  return { ...made, db: made.pool.proxy(), busy: () => made.pool.stat().busy };
}

const saying = (manner) => ({ fenceRules: { refusal: () => manner } });

describe('a call through the proxy that takes a callback', () => {
  it.each([
    ['has left work in flight', {}],
    ['the rules say calls back', { ...saying('callback'), isDirty: () => false }],
    ['the rules give a callback for', { ...saying(() => {}), isDirty: () => false }],
  ])('keeps its connection until then, if it is one that %s', async (_, members) => {
    const { db, busy } = withCallbacks(members);
    const heard = [];
    storage.run('caller', () => db.send('select', (...args) => heard.push(...args, storage.getStore())));
    await advance(9);
    expect([busy(), heard]).toEqual([1, []]);
    await advance(1);
    expect([busy(), heard]).toEqual([0, [null, 'rows', 'caller']]);
  });

  it('may have that among its options, which are not written to', async () => {
    const { db, busy } = withCallbacks(saying('callback'));
    const callback = vi.fn(() => storage.getStore());
    const options = Object.freeze({ text: 'select', callback });
    storage.run('caller', () => db.send(options));
    await advance(9);
    expect(busy()).toBe(1);
    await advance(1);
    expect([busy(), callback.mock.results[0].value]).toEqual([0, 'caller']);
  });

  it.each([
    ['a function to keep', {}, (db) => db.define('double', () => {})],
    ['a listener', saying('callback'), (db) => db.on('notice', () => {})],
    ['what the rules say is none', saying('throw'), (db) => db.send('select', () => {})],
    [
      "an object of the driver's own",
      saying('callback'),
      (db) =>
        db.send(
          new (class {
            callback = () => {};
          })(),
        ),
    ],
  ])('does not wait for %s', async (_, members, call) => {
    const outcome = watch(call(withCallbacks(members).db));
    await advance(0);
    expect(outcome.state).toBe('resolved');
  });

  it.each([
    [[null, 'rows'], [expect.objectContaining({ name: 'UsageError' })]],
    [[undefined, 'rows'], [expect.objectContaining({ name: 'UsageError' })]],
    [
      ['refused', undefined],
      ['refused', undefined],
    ],
    [[null], [null]],
  ])('and leaves a transaction open has the answer %j turned into %j', async (answer, heard) => {
    const callback = vi.fn();
    const outcome = watch(withCallbacks().db.send({ text: 'begin', answer }, callback));
    await advance(10);
    expect(callback.mock.calls).toEqual([heard]);
    expect(outcome.error.message).toContain('proxy().send() left a transaction open');
  });

  it('may leave one open within a block, whose connection it shares', async () => {
    const { pool, db } = withCallbacks();
    const heard = watch(
      pool.withConnection(() => new Promise((done) => db.send('begin', (...args) => done(args)))),
    );
    await advance(10);
    expect(heard.value).toEqual([null, 'rows']);
  });

  it('hears once that its lease has ended, and not the late answer too', async () => {
    const { pool, db } = withCallbacks();
    const callback = vi.fn();
    db.send('select', callback);
    await advance(1);
    watch(pool.close({ timeoutMs: 0 }));
    await advance(20);
    expect(callback.mock.calls).toEqual([[expect.objectContaining({ name: 'LeaseEndedError' })]]);
  });

  it('hears that there was no connection, unless the function is all that it is given', async () => {
    const { pool, db } = withCallbacks({}, { checkoutTimeoutMs: 5 });
    const [callback, work] = [vi.fn(), vi.fn()];
    await pool.checkout();
    db.send('select', callback);
    const outcome = watch(db.atOnce(work));
    await advance(1100);
    const timeout = expect.objectContaining({ name: 'ConnectionTimeoutError' });
    expect([callback.mock.calls, work.mock.calls, outcome.error]).toEqual([[[timeout]], [], timeout]);
  });
});

describe('the callback of a call through the proxy', () => {
  const answersLater = (connection, ...rest) => {
    connection.dirty = true;
    setTimeout(() => rest.at(-1)(null, 'rows'), 10);
    return 'handle';
  };

  it.each([
    ['rules that say nothing of callbacks', { fenceRules: {} }],
    ['no transactions', { transactions: undefined }],
  ])('is awaited beyond the checkout timeout, on an adapter with %s', async (_, members) => {
    const { db } = withCallbacks(members, { checkoutTimeoutMs: 5 });
    const callback = vi.fn();
    const outcome = watch(db.act({ act: answersLater }, callback));
    await advance(9);
    expect(outcome.state).toBe('pending');
    await advance(1);
    expect([outcome.value, callback.mock.calls]).toEqual(['handle', [[null, 'rows']]]);
  });

  it.each([
    ['the adapter cannot tell what is in flight', { isDirty: undefined }, answersLater],
    ['the method gives a promise', saying('callback'), async () => 'handle'],
    ['the method has called it already', saying('callback'), (_, callback) => (callback(), 'handle')],
    [
      'the connection broke in the call',
      saying('callback'),
      ({ link }) => (link.broken(new Error('gone')), 'handle'),
    ],
  ])('is not awaited if %s', async (_, members, act) => {
    const outcome = watch(withCallbacks(members).db.act({ act }, () => {}));
    await advance(0);
    expect(outcome.value).toBe('handle');
  });

  it('that comes after its connection was closed is given its answer', async () => {
    const { pool, db, events } = withCallbacks({ isDirty: undefined });
    const callback = vi.fn();
    await db.act({ act: answersLater }, callback);
    await pool.flushAll();
    await advance(10);
    expect([events.close.length, callback.mock.calls]).toEqual([1, [[null, 'rows']]]);
  });

  it('is not a lone function, whatever is in flight', async () => {
    const { db } = withCallbacks({ isDirty: () => true });
    const outcome = watch(db.define(() => {}));
    await advance(0);
    expect(outcome.state).toBe('resolved');
  });

  it('is not another function beside it, and the other arguments go as they are', async () => {
    const { db, busy } = withCallbacks();
    const [progress, callback, values] = [vi.fn(), vi.fn(), [1]];
    let given;
    const act = (connection, ...rest) => {
      given = rest;
      connection.isOpen = true;
      setTimeout(() => rest[0](null, 'row'), 5);
      answersLater(connection, ...rest);
    };
    db.act({ act }, progress, values, null, callback);
    await advance(9);
    expect([busy(), progress.mock.calls, given[2]]).toEqual([1, [[null, 'row']], null]);
    expect(given[1]).toBe(values);
    await advance(1);
    expect(callback.mock.calls).toEqual([[expect.objectContaining({ name: 'UsageError' })]]);
  });

  it('is not an option of that name that is no function', async () => {
    const { db } = withCallbacks(saying('callback'));
    const options = { callback: 'none', act: vi.fn() };
    const outcome = watch(db.act(options));
    await advance(0);
    expect([outcome.state, options.act.mock.contexts[0] === options]).toEqual(['resolved', true]);
  });

  it('hears that there was no connection, if it is among the options or follows work', async () => {
    const { pool, db } = withCallbacks({}, { checkoutTimeoutMs: 5 });
    const [callback, work] = [vi.fn(), vi.fn()];
    await pool.checkout();
    db.send({ text: 'select', callback });
    db.atOnce(work, callback);
    await advance(1100);
    const timeout = expect.objectContaining({ name: 'ConnectionTimeoutError' });
    expect([callback.mock.calls, work.mock.calls]).toEqual([[[timeout], [timeout]], []]);
  });
});

describe('a function that the driver keeps', () => {
  it('runs where it was given, though the driver calls it in the context of the finished call', async () => {
    const { db } = withCallbacks();
    const heard = vi.fn(() => storage.getStore());
    const act = (_, listener) => void storage.run('driver', () => setTimeout(listener, 10));
    storage.run('caller', () => db.act({ act }, heard, 'last'));
    await advance(10);
    expect(heard).toHaveReturnedWith('caller');
  });

  it('is given what the driver gives it, and no failure of the call', async () => {
    const { db } = withCallbacks(saying('throw'));
    const kept = vi.fn();
    const outcome = watch(db.send('begin', kept));
    await advance(10);
    expect([outcome.error.name, kept.mock.calls]).toEqual(['UsageError', [[null, 'rows']]]);
  });
});

describe('a transaction that a call through the proxy leaves open', () => {
  it('is reported with the way out', async () => {
    const act = (connection) => void (connection.isOpen = true);
    await expect(withCallbacks().db.act({ act })).rejects.toThrow(
      /It is rolled back, .* may get another connection\. Use pool\.transaction\(\)/,
    );
  });

  it.each([
    ['a block that it started is still running', (pool) => watch(pool.withConnection(() => sleep(10)))],
    ['its connection broke', (_, { link }) => link.broken(new Error('gone'))],
  ])('is not reported if %s', async (_, then) => {
    const { pool, db } = withCallbacks();
    const act = (connection) => ((connection.isOpen = true), then(pool, connection), 'done');
    expect(await db.act({ act })).toBe('done');
  });
});

it('a proxy does not pass for a plain object, and says what to do about a member that is no method', async () => {
  const { db } = withCallbacks();
  expect(db.constructor.name).toBe('LeaseholdProxy');
  await expect(db.id()).rejects.toThrow('only method calls: use withConnection() for anything else.');
});

describe('work that a method runs, through the proxy,', () => {
  it('shares the connection of that call', async () => {
    const { db } = withCallbacks();
    const results = [];
    const inner = (text) => db.query(text).then((result) => results.push(result));
    watch(db.each(['a', 'b'], inner));
    await advance(2);
    expect(results).toEqual(['1:a', '1:b']);
  });

  it('shares it too when the method runs it at once', async () => {
    const { db } = withCallbacks();
    const outcome = watch(db.atOnce(() => db.query('a')));
    await advance(0);
    expect(outcome.value).toBe('1:a');
  });

  it("is not given the method's failure", async () => {
    const work = vi.fn();
    const outcome = watch(withCallbacks().db.each(undefined, work));
    await advance(0);
    expect([outcome.error.name, work.mock.calls]).toEqual(['TypeError', []]);
  });
});
