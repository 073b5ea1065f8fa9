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

describe('work that a method runs, through the proxy,', () => {
  it('shares the connection of that call', async () => {
    const { db } = withCallbacks();
    const results = [];
    const inner = (text) => db.query(text).then((result) => results.push(result));
    watch(db.each(['a', 'b'], inner));
    await advance(2);
    expect(results).toEqual(['1:a', '1:b']);
  });

  it("is not given the method's failure", async () => {
    const work = vi.fn();
    const outcome = watch(withCallbacks().db.each(undefined, work));
    await advance(0);
    expect([outcome.error.name, work.mock.calls]).toEqual(['TypeError', []]);
  });
});
