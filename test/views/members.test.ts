import { inspect } from 'node:util';
import { describe, expect, it, vi } from 'vitest';
import { attach, behindView, borrowerOf, OnFirstRead, Views } from '../../src/views/index.js';
import { Driver, Ended, ended, lend, Statement } from './driver.js';

describe("a view's members", () => {
  it('are described as those of the driver are, with views for values', () => {
    const driver = Object.defineProperties(new Driver(), {
      inner: { value: new Statement(), writable: false, enumerable: false },
      level: { get: () => 3, set: vi.fn(), enumerable: true, configurable: true },
    });
    const { view } = lend(driver);
    const { inner, level, password, missing } = Object.getOwnPropertyDescriptors(view);
    expect(inner.value).toBe(view.inner);
    expect(inner).toMatchObject({ configurable: true, enumerable: false, writable: false });
    expect(password).toEqual({ value: 'hunter2', configurable: true, enumerable: true, writable: true });
    expect([missing, Object.getOwnPropertyDescriptor(view, 'missing')]).toEqual([undefined, undefined]);
    level.set(4);
    expect([level.get(), level.enumerable, 'value' in level]).toEqual([3, true, false]);
    expect(Object.getOwnPropertyDescriptor(driver, 'level').set).toHaveBeenCalledWith(4);
  });

  it('cannot be written after the lease through a setter that was saved', () => {
    const set = vi.fn();
    const { view, end } = lend(Object.defineProperty({}, 'level', { set }));
    const saved = Object.getOwnPropertyDescriptor(view, 'level');
    end();
    saved.set(4);
    expect(set).not.toHaveBeenCalled();
  });

  it('include those that were attached, until they are written or deleted', () => {
    const { view, driver } = lend({ own: 1 });
    attach(view, { a: 1, b: 2 });
    attach(view, { c: 3 });
    expect([{ ...view }, 'a' in view, 'z' in view]).toEqual([{ own: 1, a: 1, b: 2, c: 3 }, true, false]);
    view.a = 10;
    delete view.b;
    expect([{ ...view }, driver]).toEqual([
      { own: 1, a: 10, c: 3 },
      { own: 1, a: 10 },
    ]);
  });

  it('are the same at each read, until the driver replaces one', () => {
    const [first, second] = [new Driver(), new Driver()];
    const { view, driver } = lend({ a: () => 'a', b: () => 'b', c: () => 'c', first, second });
    const read = () => [view.a, view.b, view.c, view.first, view.second];
    const before = read();
    expect([new Set(before).size, new Set([...before, ...read()]).size]).toEqual([5, 5]);
    driver.b = () => 'new';
    expect(read().map((member, at) => member === before[at])).toEqual([true, false, true, true, true]);
    expect([view.b(), view.b === view.b]).toEqual(['new', true]);
  });

  it('may be prepared at their first read, and only then', () => {
    const { view } = lend({ inner: new Statement() });
    const prepare = vi.fn((inner) => ({ inner }));
    attach(view, { inner: new OnFirstRead(prepare) });
    expect(prepare).not.toHaveBeenCalled();
    expect(view.inner).toBe(view.inner);
    expect(prepare).toHaveBeenCalledOnce();
    expect(behindView(view.inner.inner)).not.toBe(view.inner.inner);
  });

  it('are defined on the driver, but for a function, which lasts as long as the lease', () => {
    const { view, driver, end } = lend({});
    Object.defineProperty(view, 'hidden', { value: 1, configurable: true });
    Object.defineProperty(view, 'onmessage', { value: () => 'heard' });
    expect([driver.hidden, Object.keys(driver), driver.onmessage()]).toEqual([1, ['onmessage'], 'heard']);
    end();
    expect([driver.hidden, 'onmessage' in driver, view.onmessage()]).toEqual([1, false, 'heard']);
  });

  it('refuse what the driver refuses', () => {
    const { view } = lend(Object.freeze({ a: 1 }));
    const tries = [
      Reflect.set(view, 'a', 2),
      Reflect.deleteProperty(view, 'a'),
      Reflect.defineProperty(view, 'b', { value: 1 }),
      Reflect.defineProperty(view, 'c', { value: 1, configurable: false }),
    ];
    expect([tries, { ...view }]).toEqual([[false, false, false, false], { a: 1 }]);
  });

  it('cannot be defined anew once they are constant', () => {
    const { view, end } = lend({});
    Object.defineProperty(view, 'id', { value: 1, configurable: false });
    end();
    expect([Reflect.defineProperty(view, 'id', { value: 2 }), view.id]).toEqual([false, 1]);
  });

  it('of a function are never made constant, as all such views stand on one shell', () => {
    const [first, second] = [lend(() => {}).view, lend(() => {}).view];
    expect(Reflect.defineProperty(first, 'id', { value: 1, configurable: false })).toBe(false);
    expect([Reflect.ownKeys(second), 'id' in second]).toEqual([['length', 'name'], false]);
    expect(Object.getOwnPropertyDescriptor(lend(function send() {}).view, 'name').value).toBe('send');
  });

  it('follow the driver when it replaces a method', () => {
    const { view, driver } = lend({ a: () => 'a', b: () => 'b' });
    const [a, b] = [view.a, view.b];
    expect([view.a === a, view.b === b, a === b]).toEqual([true, true, false]);
    Object.assign(driver, { a: () => 'new a', b: () => 'new b' });
    expect([view.a(), view.b()]).toEqual(['new a', 'new b']);
  });

  it('tell the rules the name by which one function was called', () => {
    const [send, names] = [() => {}, []];
    const rules = { beforeCall: (_, name) => names.push(name) };
    const { view } = lend({ query: send, execute: send, named: Object.assign(() => {}, { a: 1 }) }, rules);
    for (const name of ['query', 'execute', 'named']) view[name]();
    lend(send, rules).view();
    expect(names).toEqual(['query', 'execute', 'named', undefined]);
  });
});

describe("a borrower's function that is written to a view", () => {
  it("gives way to the driver's own at the end, however often it was written", () => {
    const own = () => 'own';
    const { view, driver, end } = lend({ onmessage: own });
    view.onmessage = () => 'first';
    view.onmessage = () => 'second';
    expect(driver.onmessage()).toBe('second');
    end();
    expect(driver.onmessage).toBe(own);
  });

  it('goes through an inherited setter, which is given the old value at the end', () => {
    const given = [];
    class Socket {
      get onmessage() {
        return given.at(-1) ?? null;
      }
      set onmessage(handler) {
        given.push(handler);
      }
    }
    const { view, end } = lend(new (class extends Socket {})());
    view.onmessage = () => {};
    end();
    expect(given).toEqual([expect.any(Function), null]);
  });

  it("is not called by the driver if it patches a method of the driver's class", () => {
    const { view, driver } = lend(new Driver());
    view.emit = view.chain = () => 'patched';
    expect([view.chain(), driver.chain(), driver.emit('x')]).toEqual(['patched', driver, false]);
  });

  it('is left off a driver that is frozen', () => {
    const { view, driver, end } = lend(Object.freeze({}));
    view.onmessage = () => 'mine';
    end();
    expect([view.onmessage(), driver]).toEqual(['mine', {}]);
  });

  it("is the driver's own again if it came from the driver", () => {
    const made = () => {};
    const { view, driver, end } = lend({ make: () => made });
    view.handler = view.make();
    end();
    expect(driver.handler).toBe(made);
  });
});

describe('a view', () => {
  it('keeps its prototype, and cannot be frozen', () => {
    const { view } = lend(new Driver());
    expect([Reflect.setPrototypeOf(view, null), Reflect.preventExtensions(view)]).toEqual([false, false]);
    expect(view.__proto__).toBe(Driver.prototype);
  });

  it("is printed by its class, whatever the driver's own way to be printed", () => {
    const { view } = lend(Object.assign(new Driver(), { [inspect.custom]: () => 'hunter2' }));
    const shown = [lend(Object.create(null)).view, lend(() => {}).view].map((each) => inspect(each));
    expect([view[inspect.custom](), ...shown]).toEqual([
      '[View of Driver]',
      '[View of Object]',
      '[View of Function]',
    ]);
  });

  it('is not taken for what inherits from it, nor is a proxy that refuses to be read', () => {
    const heir = Object.create(lend(new Driver()).view);
    const strict = new Proxy({}, { get: () => expect.fail('no such member') });
    expect([behindView(heir) === heir, behindView(strict) === strict]).toEqual([true, true]);
  });

  it('names its borrower only if it is that of the connection, and only while the lease lasts', () => {
    const borrower = {};
    const views = new Views({ inner: new Statement() }, undefined, borrower);
    expect(borrowerOf(views.view)).toBe(borrower);
    expect([views.view.inner, {}, undefined].map(borrowerOf)).toEqual([undefined, undefined, undefined]);
    views.close(ended);
    expect(borrowerOf(views.view)).not.toBe(borrower);
  });

  it("gives a class of the driver's its own objects, and makes nothing after the lease", () => {
    const made = [];
    class Cursor {
      constructor(connection) {
        made.push(connection);
      }
    }
    const { view, driver, end } = lend({ Cursor });
    new view.Cursor(view);
    end();
    expect(() => new view.Cursor(view)).toThrow(Ended);
    expect([made.length, made[0] === driver]).toEqual([1, true]);
  });

  it('of a function has it called on the object behind a view', () => {
    const { view, driver } = lend({
      make: () =>
        function () {
          return this === driver;
        },
    });
    expect(view.make().call(view)).toBe(true);
  });

  it('still describes itself and formats values after the lease, and does nothing else', () => {
    const methods = { toJSON: () => 'json', format: () => 'text', escape: () => 'safe' };
    const others = { formatDisk: () => {}, reformat: () => {}, ref: () => expect.unreachable() };
    const { view, end } = lend({ ...methods, ...others });
    end();
    expect([JSON.stringify(view), view.format(), view.escape()]).toEqual(['"json"', 'text', 'safe']);
    expect(view.ref()).toBe(view);
    for (const name of ['formatDisk', 'reformat']) expect(() => view[name]()).toThrow(Ended);
    expect(() => view.__lookupGetter__('ref')).toThrow(Ended);
  });
});
