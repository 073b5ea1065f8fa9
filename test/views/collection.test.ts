import { describe, expect, it } from 'vitest';
import { Views } from '../../src/views/views.js';
import { Driver, Statement } from './driver.js';

/** Whether the lease outlives a collection, when only the driver and what `use` returns are kept. */
async function survives(use) {
  const pending = [];
  const driver = Object.assign(new Driver(), {
    prepare: () => new Statement(driver),
    inner: new Driver(),
    hang: () => new Promise((resolve) => pending.push(resolve)),
    later: (callback) => void pending.push(callback),
  });
  const borrow = () => {
    const lease = {};
    return [new WeakRef(lease), use(new Views(driver, undefined, lease).view)];
  };
  const kept = [driver, ...borrow()];
  for (let round = 0; round < 2; round++) {
    await new Promise(setImmediate);
    globalThis.gc();
  }
  return kept[1].deref() !== undefined;
}

describe('a lease', () => {
  it.each([
    ['its view is held', (view) => view],
    ['a method is held', (view) => view.query],
    ['something handed out is held', (view) => view.prepare()],
    ['a listener is attached', (view) => void view.on('x', () => {})],
    ['a listener is attached to something handed out', (view) => void view.inner.on('x', () => {})],
    ['a promise is in flight', (view) => void view.hang()],
    ['a callback is in flight', (view) => void view.later(() => {})],
  ])('is kept alive while %s', async (_, use) => {
    expect(await survives(use)).toBe(true);
  });

  it.each([
    ['its calls are done', (view) => void [view.query('a'), view.withCallback('b', () => {})]],
    ['only a result is held', (view) => view.query('a')],
    ['what it handed out is dropped', (view) => void [view.prepare().run(), view.inner.chain()]],
    ['its listeners are removed', (view) => void view.on('x', () => {}).removeAllListeners()],
    ['its one-time listener has fired', (view) => void view.once('x', () => {}).emit('x')],
    ['it has only patched a method', (view) => void (view.query = () => view)],
  ])('can be collected once %s', async (_, use) => {
    expect(await survives(use)).toBe(false);
  });
});

describe('an ended view that an ORM keeps', () => {
  async function keeps(use) {
    const borrow = () => {
      const [lease, gate] = [{}, { admit() {} }];
      const views = new Views(new Driver(), undefined, lease, gate);
      use(views);
      views.close(() => new Error('Ended.'));
      return [views.view, new WeakRef(lease), new WeakRef(gate)];
    };
    const [view, ...refs] = borrow();
    await new Promise(setImmediate);
    globalThis.gc();
    expect(() => view.chain()).toThrow('Ended.');
    return refs.map((ref) => ref.deref() !== undefined);
  }

  it('keeps neither its lease nor the transaction that it had joined', async () => {
    expect(await keeps((views) => views.view.chain())).toEqual([false, false]);
  });

  it('still names them to an enclosure that asked to hear of its end', async () => {
    expect(await keeps((views) => views.atEnd(() => {}))).toEqual([true, true]);
  });
});
