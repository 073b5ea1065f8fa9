import { createHook } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import { PassThrough } from 'node:stream';
import { describe, expect, it, vi } from 'vitest';
import { Driver, lend } from './driver.js';

describe('the listeners of a lease', () => {
  it.each(['on', 'once', 'addListener', 'prependListener', 'prependOnceListener'])(
    'are gone when it ends, if added by %s',
    (add) => {
      const { view, driver, end } = lend(new Driver());
      view[add]('notice', () => {});
      expect(driver.listenerCount('notice')).toBe(1);
      end();
      expect(driver.listenerCount('notice')).toBe(0);
    },
  );

  it('are gone from an inner connection and from an EventTarget', () => {
    const { view, driver, end } = lend({ inner: new EventEmitter(), target: new EventTarget() });
    const listener = vi.fn();
    view.inner.on('x', listener);
    view.target.addEventListener('x', listener, true);
    const emit = () => [driver.inner.emit('x'), driver.target.dispatchEvent(new Event('x'))];
    emit();
    end();
    emit();
    expect(listener).toHaveBeenCalledTimes(2);
  });

  it('are muted where the driver cannot remove them', () => {
    let emit;
    const { view, end } = lend({ on: (_, listener) => void (emit = listener) });
    const listener = vi.fn();
    view.on('x', listener);
    emit(1);
    end();
    emit(2);
    expect(listener.mock.calls).toEqual([[1]]);
  });

  it('include a pipe from a connection that is a stream', async () => {
    const { view, driver, end } = lend(new PassThrough());
    const sink = view.pipe(new PassThrough());
    end();
    driver.write('for the next borrower');
    await new Promise(setImmediate);
    expect(sink.read()).toBeNull();
  });

  it('get the view as `this`', () => {
    const { view, driver } = lend(new Driver());
    const listener = vi.fn();
    view.on('x', listener);
    driver.emit('x', driver);
    expect(listener.mock.contexts[0]).toBe(view);
    expect(listener.mock.calls[0][0]).toBe(view);
  });

  it('can be listed and removed one at a time', () => {
    const { view, driver } = lend(new Driver());
    const listener = vi.fn();
    view.on('x', listener).on('x', listener).once('x', listener).off('x', listener);
    expect(view.listeners('x')).toEqual([listener, listener]);
    view.removeListener('x', listener);
    driver.emit('x');
    expect(listener).toHaveBeenCalledOnce();
  });

  it("are the only ones that its view can remove: the adapter's stay", () => {
    const adapters = () => {};
    const { view, driver } = lend(new Driver().on('error', adapters));
    view.on('error', () => {}).off('error', adapters);
    view.removeAllListeners('error').removeAllListeners();
    expect(driver.listeners('error')).toEqual([adapters]);
  });

  it.each(['once', 'prependOnceListener'])(
    'are no longer listed once they have run, if added by %s',
    (add) => {
      const { view, driver } = lend(new Driver());
      const [single, lasting] = [() => {}, () => {}];
      view[add]('x', single).on('x', lasting).on('y', single);
      driver.emit('x');
      expect([view.rawListeners('x'), view.listeners('y')]).toEqual([[lasting], [single]]);
    },
  );

  it('are removed by event and by function, the last added first', () => {
    const { view, driver } = lend(new Driver());
    const heard = [];
    const [a, b] = [() => heard.push('a'), () => heard.push('b')];
    view.on('x', a).on('x', b).on('x', a).on('y', a).on('z', a).off('x', a).removeAllListeners('z');
    for (const event of ['x', 'y', 'z']) driver.emit(event);
    expect(heard).toEqual(['a', 'b', 'a']);
    view.off('x');
    expect(driver.eventNames()).toEqual(['y']);
    view.removeAllListeners();
    expect(driver.eventNames()).toEqual([]);
  });

  it("follow an EventTarget's rules: once each, with its options, and an object may listen", () => {
    const { view, driver, end } = lend(new EventTarget());
    const [twice, single, removed, handleEvent] = [vi.fn(), vi.fn(), vi.fn(), vi.fn()];
    for (const listener of [twice, twice, removed, { handleEvent }]) view.addEventListener('x', listener);
    view.addEventListener('x', single, { once: true });
    view.removeEventListener('x', removed);
    driver.dispatchEvent(new Event('x'));
    view.addEventListener('x', single, { once: true });
    driver.dispatchEvent(new Event('x'));
    end();
    driver.dispatchEvent(new Event('x'));
    expect([twice, single, removed, handleEvent].map(({ mock }) => mock.calls.length)).toEqual([2, 2, 0, 2]);
  });

  it('are taken off by `off` where the driver has no removeListener, with the options that they came with', () => {
    const [on, off] = [vi.fn(), vi.fn()];
    const { view, end } = lend({ on, off });
    view.on('x', () => {}, true);
    end();
    expect(on.mock.calls).toEqual([['x', expect.any(Function), true]]);
    expect(off.mock.calls).toEqual(on.mock.calls);
  });

  it('are not meant by an `on` that is given none', () => {
    const { view } = lend({ on: (table, column) => `${table}.${column}` });
    expect([view.on('a', 'b'), view.on('a')]).toEqual(['a.b', 'a.undefined']);
  });

  it("leave an inner connection's own error listener as its only one", () => {
    const own = () => {};
    const { view, driver, end } = lend({ inner: new EventEmitter().on('error', own) });
    view.inner.on('error', () => expect.unreachable());
    end();
    expect(driver.inner.listeners('error')).toEqual([own]);
  });

  it('do not keep the rest from being undone if the driver will not remove them', () => {
    const { view, driver, end } = lend({ on() {}, off: () => expect.fail('closed') });
    view.on('x', () => {});
    view.onmessage = () => {};
    end();
    expect('onmessage' in driver).toBe(false);
  });

  it('hear the error that ends the lease', () => {
    const { view, driver, end } = lend(new Driver());
    const listener = vi.fn();
    driver.on('error', end);
    view.on('error', listener);
    driver.emit('error', new Error('lost'));
    expect(listener).toHaveBeenCalledOnce();
  });

  it("cannot be added afterwards, and removing them then leaves the next borrower's alone", () => {
    const { view, driver, end } = lend(new Driver());
    const shared = () => {};
    view.on('x', shared);
    end();
    lend(driver).view.on('x', shared);
    view.off('x', shared).removeAllListeners();
    view.on('x', shared);
    expect(driver.listenerCount('x')).toBe(1);
  });
});

it('keeps async contexts that a test runner does not take for open handles', () => {
  const kept = [];
  const hook = createHook({
    init: (_, type, __, resource) => type.startsWith('Leasehold') && kept.push(resource),
  });
  hook.enable();
  lend(new Driver()).view.on('notice', () => {});
  hook.disable();
  expect(kept.map((resource) => resource.hasRef())).toEqual([false]);
});
