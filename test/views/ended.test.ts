import { EventEmitter, once } from 'node:events';
import { Readable } from 'node:stream';
import { format, inspect } from 'node:util';
import { expect, it, vi } from 'vitest';
import { assertLive, Views } from '../../src/views/index.js';

const ENDED = new Error('The lease has ended.');

class Driver extends EventEmitter {
  escapeLiteral = (text) => `'${text}'`;
  unref = () => expect.unreachable();
  getTransactionStatus = () => 'T';
  query() {}
  stream = () => new Readable({ read() {} });
}

function ended(rules?: object) {
  const driver = new Driver().on('notice', () => {});
  const views = new Views(driver, rules, {});
  const stream = views.view.stream();
  assertLive(views.view);
  views.close(() => ENDED);
  return { driver, view: views.view, stream };
}

it.each(['on', 'once', 'addListener', 'prependListener', 'off', 'removeListener', 'removeAllListeners'])(
  '%s on an ended view does nothing, and can be chained',
  (method) => {
    const { driver, view } = ended();
    expect(view[method]('notice', () => expect.unreachable())).toBe(view);
    driver.emit('notice');
    expect(driver.listenerCount('notice')).toBe(1);
  },
);

it('an ended view answers what cannot reach the socket, and tells nothing of the next borrower', () => {
  const { driver, view } = ended();
  view.setMaxListeners(1).unref();
  expect([view.listeners('notice'), view.eventNames(), view.listenerCount('notice')]).toEqual([[], [], 0]);
  expect([view.getTransactionStatus(), view.escapeLiteral('a'), driver.getMaxListeners()]).toEqual([
    null,
    "'a'",
    10,
  ]);
  expect([inspect(view), format('%s', view), String(view)].join()).toContain('Ended view of Driver');
  expect(() => view.query()).toThrow(ENDED);
  expect(() => view.emit('notice')).toThrow(ENDED);
  expect(() => assertLive(view)).toThrow(ENDED);
});

it('whoever begins to listen to a stream that was cut short is told so', async () => {
  expect(await once(ended().stream, 'error')).toEqual([ENDED]);
});

it('no other listener is called, as there is no error to tell it of', async () => {
  const { view, stream } = ended();
  const listener = vi.fn();
  view.on('error', listener);
  stream.on('data', listener).off('error', listener).on('error', {});
  await new Promise(setImmediate);
  expect(listener).not.toHaveBeenCalled();
});

it('a cleanup that comes after the end is run at once', () => {
  const views = new Views(new Driver(), undefined, {});
  const heard = [];
  views.close(() => ENDED);
  views.close(() => new Error('Ended again.'));
  views.atEnd((makeError) => heard.push(makeError()));
  expect(heard).toEqual([ENDED]);
});

it('an adapter may add to the error of an ended view', () => {
  const views = new Views(
    new Driver(),
    { describeEnd: (error) => Object.assign(error, { fatal: true }) },
    {},
  );
  views.close(() => new Error('Ended.'));
  expect(() => views.view.query()).toThrow(expect.objectContaining({ fatal: true }));
});
