import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, vi } from 'vitest';
import { behindView } from '../../src/views/index.js';
import { Ended, lend, Statement } from './driver.js';

const storage = new AsyncLocalStorage();

/** Keeps each function that it is given, for the test to call as a socket's handler would. */
function keeping(rules?) {
  const kept = [];
  return { kept, ...lend({ later: (...args) => void kept.push(...args), now: (fn) => fn() }, rules) };
}

describe.each([
  ['is relayed', undefined],
  ['is only called back', { onlyCallsBack: () => true }],
])("a borrower's function that %s", (_, rules) => {
  it('gets views, also as `this`, and its result reaches the driver', () => {
    const { view, driver, kept } = keeping(rules);
    const [statement, fn] = [new Statement(), vi.fn(() => 'result')];
    view.later('text', fn);
    expect([kept[0], kept[1].call(driver, null, statement)]).toEqual(['text', 'result']);
    const [error, given, ...rest] = fn.mock.calls[0];
    expect([error, rest, fn.mock.contexts[0] === view]).toEqual([null, [], true]);
    expect([given === statement, behindView(given) === statement]).toEqual([false, true]);
  });

  it('runs in the async context of each call that it was given to, in order', () => {
    const { view, kept } = keeping(rules);
    const where = () => storage.getStore();
    for (const name of ['first', 'second']) storage.run(name, () => view.later(where));
    expect(storage.run('third', () => view.now(where))).toBe('third');
    const [first, second] = kept;
    expect(storage.run('socket', () => [first(), second(), second()])).toEqual(['first', 'second', 'second']);
  });
});

it('a function that is called back only with data gets it as it is, in its own async context', () => {
  const { view, kept } = keeping({ onlyCallsBack: () => 'with-data' });
  const [self, rows, fn] = [new Statement(), [new Statement()], vi.fn(() => storage.getStore())];
  storage.run('caller', () => view.later(fn));
  expect(storage.run('socket', () => kept[0].call(self, null, rows))).toBe('caller');
  expect([fn.mock.contexts[0] === self, fn.mock.calls[0][1] === rows]).toEqual([true, true]);
});

it('a driver gets the same stand-in for the same function, and the borrower gets its own back', () => {
  const { view, driver, kept } = keeping();
  const fn = () => {};
  view.later(fn, fn);
  driver.last = kept[0];
  expect([kept[0] === kept[1], kept[0] === fn]).toEqual([true, false]);
  expect(lend({ echo: (given) => given }).view.echo(fn)).toBe(fn);
});

it('a function that the driver calls at once runs in the context that the driver has made', () => {
  const { view } = lend({ traced: (fn) => storage.run('span', fn) });
  expect(view.traced(() => storage.getStore())).toBe('span');
});

it('a call that has thrown is over', () => {
  const { view, views } = lend({ fail: () => expect.fail('no'), look: () => views.isInCall });
  expect(() => view.fail()).toThrow('no');
  expect([views.isInCall, view.look(), views.isInCall]).toEqual([false, true, false]);
});

describe('after the lease, a function that is given last', () => {
  it('is work, if the method has been seen to give a promise for one', async () => {
    const { view, end } = lend({ transaction: (work) => Promise.resolve(work()) });
    await view.transaction(() => {});
    end();
    await expect(view.transaction(() => expect.unreachable())).rejects.toThrow(Ended);
  });

  it('is a callback, if the method gave a promise only without one', async () => {
    const { view, end } = lend({ query: (_, done) => (done ? done() : Promise.resolve()) });
    await view.query('a');
    await view.query();
    end();
    expect(await new Promise((resolve) => view.query('a', resolve))).toBeInstanceOf(Ended);
  });

  it('is passed over for one that the rules name', async () => {
    const refusal = (_, __, [{ callback }]) => callback;
    const { view, end } = lend({ query() {} }, { refusal });
    end();
    const heard = new Promise((callback) => view.query({ callback }, () => expect.unreachable()));
    expect(await heard).toBeInstanceOf(Ended);
  });
});

it('an async generator is refused by a throw, as it gives no promise', () => {
  const { view, end } = lend({ async *rows() {} });
  end();
  expect(() => view.rows()).toThrow(Ended);
});
