import { EventEmitter } from 'node:events';
import { inspect, promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import { attach, Views, behindView } from '../../src/views/views.js';
import { Driver, Ended, ended, lend } from './driver.js';

describe('a view, while its lease lasts', () => {
  it('has the type of the driver and reaches its private fields', async () => {
    const { view } = lend(new Driver());
    expect(view).toBeInstanceOf(Driver);
    expect(view).toBeInstanceOf(EventEmitter);
    expect(view.constructor).toBe(Driver);
    expect(await view.query('a')).toEqual({ rows: ['a'] });
    expect(view.calls).toEqual(['a']);
  });

  it('gives itself where the driver would give itself', async () => {
    const { view } = lend(new Driver());
    expect(view.chain().chain()).toBe(view);
    expect(await view.open()).toBe(view);
    expect(view.on('x', () => {})).toBe(view);
  });

  it('gives the same function each time a method is read', () => {
    const { view } = lend(new Driver());
    expect([view.query, view.chain]).toStrictEqual([view.query, view.chain]);
  });

  it('passes setters, new properties and symbols to the driver', () => {
    const { view, driver } = lend(new Driver());
    const tag = Symbol();
    Object.assign(view, { mode: 'fast', __knexUid: 'k1', [tag]: 1 });
    expect([driver.mode, driver.__knexUid, driver[tag]]).toEqual(['fast', 'k1', 1]);
    expect(Object.keys(view)).toEqual(Object.keys(driver));
    expect('__knexUid' in view).toBe(true);
    delete view.__knexUid;
    expect('__knexUid' in driver).toBe(false);
  });

  it('lets a property be defined that cannot be configured, on this view alone', () => {
    const { view, driver, end } = lend(new Driver());
    const [live, method] = [new Driver(), () => 'mine'];
    Object.defineProperties(view, {
      uses: { value: 0, configurable: false, writable: true },
      live: { value: live, configurable: false },
      method: { value: method, configurable: false },
    });
    view.uses++;
    expect([Reflect.set(view, 'live', 1), Reflect.deleteProperty(view, 'uses')]).toEqual([false, false]);
    expect([view.uses, view.live === live, view.method(), driver.uses]).toEqual([1, true, 'mine', 1]);
    expect(Object.getOwnPropertyDescriptors(view).uses).toMatchObject({ value: 1, configurable: false });
    end();
    Object.defineProperty(view, 'late', { get: () => 1, configurable: false });
    expect(['late' in view, Reflect.ownKeys(view).includes('late')]).toEqual([true, true]);
    expect(['late' in driver, 'method' in driver, 'uses' in lend(new Driver()).view]).not.toContain(true);
  });

  it('keeps the members of a method, so that it can be promisified', async () => {
    const read = Object.assign(() => 'plain', { [promisify.custom]: async () => 'custom' });
    const { view, end } = lend({ read });
    const promised = promisify(view.read);
    expect([view.read(), await promised()]).toEqual(['plain', 'custom']);
    end();
    await expect(promised()).rejects.toThrow(Ended);
  });

  it('gives the driver its own objects back, and leaves the views of other leases fenced', () => {
    const seen = [];
    const { view, driver } = lend({ take: (value) => void seen.push(value) });
    const other = lend(new Driver());
    view.take(view);
    view.take(other.view);
    expect(seen[0]).toBe(driver);
    expect(seen[1]).toBe(other.view);
  });

  it('shows the driver the length and name of a function that it is given', () => {
    const { view } = lend({ describe: (fn) => [fn.name, fn.length] });
    const add = (a, b) => a + b;
    expect(view.describe(add)).toEqual(['add', 2]);
  });

  it('is busy exactly while a promise is unsettled', async () => {
    const { view, views } = lend(new Driver());
    const [good, bad] = [view.query('a'), view.fail()];
    expect(views.busy).toBe(true);
    await Promise.allSettled([good, bad]);
    expect(views.busy).toBe(false);
  });

  it.each([7, 'name', null, undefined])('is %s itself when that is the connection', (value) => {
    const views = new Views(value, undefined, {});
    views.close(ended);
    expect(views.view).toBe(value);
    expect(behindView(value)).toBe(value);
  });
});

describe('a view, once its lease has ended', () => {
  it('fails each call as the driver would, and the driver sees none', async () => {
    const { view, driver, end } = lend(new Driver());
    end();
    await expect(view.query('a')).rejects.toThrow(Ended);
    expect(() => view.chain()).toThrow(Ended);
    expect(await new Promise((resolve) => view.withCallback('b', resolve))).toBeInstanceOf(Ended);
    expect(driver.calls).toEqual([]);
  });

  it('rejects for a plain function that is known to return a promise', async () => {
    const { view, end } = lend({ send: () => Promise.resolve() });
    await view.send();
    end();
    await expect(view.send()).rejects.toThrow(Ended);
  });

  it('does not take the work given to an async method for a callback', async () => {
    const { view, end } = lend({ transaction: async (work) => work() });
    let ran = false;
    end();
    await expect(view.transaction(() => (ran = true))).rejects.toThrow(Ended);
    expect(ran).toBe(false);
  });

  it('fails in the manner that the rules name', async () => {
    const { view, end } = lend(
      { a() {}, b() {} },
      { refusal: (_, name) => (name === 'a' ? 'reject' : 'ignore') },
    );
    end();
    await expect(view.a()).rejects.toThrow(Ended);
    expect(view.b()).toBeUndefined();
  });

  it('fails a method that was saved earlier, however it is called', async () => {
    const { view, driver, end } = lend(new Driver());
    const { query } = view;
    const bound = view.query.bind(view);
    const described = Object.getOwnPropertyDescriptor(view, 'own').value;
    end();
    for (const call of [query, bound, described, () => query.call(driver)]) {
      await expect(call('a')).rejects.toThrow(Ended);
    }
    expect(driver.calls).toEqual([]);
  });

  it.each([
    ['a plain object', (send) => ({ send })],
    ['a frozen object', (send) => Object.freeze({ send })],
    ['an object with no prototype', (send) => Object.assign(Object.create(null), { send })],
    ['a function', (send) => Object.assign(() => {}, { send })],
    ['a proxy that makes methods up', (send) => new Proxy({}, { get: (_, key) => key === 'send' && send })],
  ])('fences %s', (_, make) => {
    let sent = 0;
    const { view, driver, end } = lend(make(() => ++sent));
    expect(view.send()).toBe(1);
    end();
    expect(() => view.send()).toThrow(Ended);
    expect(sent).toBe(1);
    expect(behindView(view) === driver).toBe(true);
  });

  it('fences a connection that is itself called', () => {
    const { view, end } = lend((text) => text);
    const bound = view.bind(null);
    expect([view('a'), view.call(null, 'b'), bound('c')]).toEqual(['a', 'b', 'c']);
    end();
    expect(() => view('a')).toThrow(Ended);
    expect(() => bound('a')).toThrow(Ended);
  });

  it('lets no write reach the driver', () => {
    const { view, driver, end } = lend(new Driver());
    end();
    view.mode = 'late';
    view.onmessage = () => {};
    delete view.own;
    Object.defineProperty(view, 'extra', { value: 1 });
    expect(Object.keys(driver)).toEqual(Object.keys(new Driver()));
    expect(driver.mode).toBe('slow');
  });

  it('leaves no patched method or handler for the next borrower', async () => {
    const { view, driver, end } = lend(new Driver());
    const heard = [];
    const { query } = view;
    view.query = (text) => (heard.push(text), query.call(view, text));
    view.onmessage = (text) => heard.push(text);
    await view.query('mine');
    driver.onmessage('to me');
    end();
    await lend(driver).view.query('next');
    expect(heard).toEqual(['mine', 'to me']);
    expect('onmessage' in driver).toBe(false);
  });

  it('keeps what was attached to it alone', () => {
    const { view, driver, end } = lend(new Driver());
    attach(view, { release: () => 'released' });
    end();
    expect(view.release()).toBe('released');
    expect('release' in driver).toBe(false);
  });

  it('can be awaited and inspected, and never shows a password', async () => {
    const strict = new Proxy(new Driver(), {
      get: (target, key) => (key in target ? target[key] : expect.fail(`no ${String(key)}`)),
    });
    for (const { view, end } of [lend(new Driver()), lend(strict)]) {
      expect(inspect(view)).toBe('[View of Driver]');
      end();
      expect((await view) === view).toBe(true);
      expect(inspect(view)).toBe('[Ended view of Driver]');
      expect(inspect(view, { showProxy: true, showHidden: true, depth: 9 })).not.toContain('hunter2');
    }
  });

  it('makes no unhandled rejection of a call left in flight, yet tells whoever awaits it', async () => {
    const unhandled = [];
    const note = (error) => unhandled.push(error);
    process.on('unhandledRejection', note);
    const { view, end } = lend(new Driver());
    view.fail();
    const awaited = view.fail();
    end();
    await expect(awaited).rejects.toThrow('failed');
    await new Promise(setImmediate);
    process.off('unhandledRejection', note);
    expect(unhandled).toEqual([]);
  });

  it('has run each cleanup once, even if one throws', () => {
    const ran = [];
    const beforeCall = (_, name, __, atEnd) =>
      atEnd(() => {
        ran.push(name);
        throw new Error('cleanup');
      });
    const { view, end } = lend({ a() {}, b() {} }, { beforeCall });
    view.a();
    view.b();
    end();
    end();
    expect(ran).toEqual(['a', 'b']);
  });

  it('shows the adapter what each call returned or threw', () => {
    const [cursor, failure, seen] = [{ next() {} }, new Error('disk'), []];
    const rules = {
      afterCall: (_, name, result) => seen.push([name, result === cursor]),
      afterThrow: (_, error) => seen.push(error),
    };
    const fail = () => {
      throw failure;
    };
    const { view } = lend({ open: () => cursor, fail }, rules);
    view.open();
    expect(() => view.fail()).toThrow(failure);
    expect(seen).toEqual([['open', true], failure]);
  });
});
