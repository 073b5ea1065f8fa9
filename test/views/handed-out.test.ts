import { EventEmitter, once } from 'node:events';
import { PassThrough, Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { describe, expect, it, vi } from 'vitest';
import { behindView } from '../../src/views/index.js';
import { Driver, Ended, lend, Statement } from './driver.js';

describe('what a view hands out', () => {
  const routes = {
    'a return value': (make) => [{ get: make }, (view) => view.get()],
    'a promise': (make) => [{ get: async () => make() }, (view) => view.get()],
    'a thenable': (make) => [{ get: () => ({ then: (resolve) => resolve(make()) }) }, (view) => view.get()],
    'a property': (make) => [{ inner: make() }, (view) => view.inner],
    'a promise in a property': (make) => [{ ready: Promise.resolve(make()) }, (view) => view.ready],
    'a tuple': (make) => [{ get: () => [1, make()] }, (view) => view.get()[1]],
    'a record': (make) => [{ get: () => ({ inner: make() }) }, (view) => view.get().inner],
    'a member of a promise': (make) => [
      { get: () => Object.assign(Promise.resolve(), { inner: make() }) },
      (view) => view.get().inner,
    ],
    'a callback': (make) => [
      { get: (callback) => callback(null, make()) },
      (view) => new Promise((resolve) => view.get((_, value) => resolve(value))),
    ],
    'an event': (make) => [
      new EventEmitter(),
      async (view, driver) => (await Promise.all([once(view, 'x'), driver.emit('x', make())]))[0][0],
    ],
    'an iterator': (make) => [{ all: () => [make()].values() }, (view) => [...view.all()][0]],
    'a constructor': (make) => [{ Statement }, (view) => new view.Statement(make().connection)],
  };

  it.each(Object.keys(routes))('is fenced when it comes through %s', async (route) => {
    const server = new Driver();
    const [connection, fetch] = routes[route](() => new Statement(server));
    const { view, end } = lend(connection);
    const statement = await fetch(view, connection);
    expect(statement).toBeInstanceOf(Statement);
    statement.run();
    end();
    expect(() => statement.run()).toThrow(Ended);
    expect(server.calls).toEqual(['run']);
  });

  it('is fenced when it arrives after the lease has ended', async () => {
    const { view, end } = lend({ prepare: async () => new Statement(new Driver()) });
    const preparing = view.prepare();
    end();
    await expect(preparing.then((statement) => statement.run())).rejects.toThrow(Ended);
  });

  it('leads back to the view, never to the driver', () => {
    const driver = Object.assign(new Driver(), { prepare: () => new Statement(driver) });
    const { view } = lend(driver);
    expect(view.prepare().connection).toBe(view);
  });

  it('is fenced when it is a function', () => {
    const { view, end } = lend({ compile: () => () => 'ran' });
    const run = view.compile();
    expect(run()).toBe('ran');
    end();
    expect(run).toThrow(Ended);
  });

  it('is left alone when it is data', () => {
    class Row {
      id = 1;
    }
    const data = [{ rows: [{ at: new Date() }] }, [new Row()], Buffer.alloc(1), new Map(), new Error('x')];
    const { view } = lend({ echo: (value) => value });
    for (const value of data) expect(view.echo(value)).toBe(value);
  });

  it.each([
    ['a date', new Date()],
    ['a set', new Set()],
    ['a pattern', /a/],
    ['a URL', new URL('postgres://db/shop')],
    ['bytes', new ArrayBuffer(1)],
    [
      "an error of the driver's",
      new (class extends Error {
        explain() {}
      })(),
    ],
    ['a row that can describe itself', { toJSON() {}, toString() {} }],
    [
      'one whose class can',
      new (class {
        toJSON() {}
        [Symbol.toPrimitive]() {}
      })(),
    ],
    [
      'one with a getter',
      new (class {
        get total() {
          return 1;
        }
      })(),
    ],
    ['one with no prototype', Object.create(null)],
    ['one of another realm', Object.create(Object.assign(Object.create(null), { send() {} }), { send: {} })],
    ['a list of nulls', [null, undefined]],
  ])('is left alone when it is %s', (_, value) => {
    expect(lend({ value }).view.value).toBe(value);
  });

  it.each([
    ['has only inherited methods', new (class extends Statement {})()],
    ['can be iterated', { [Symbol.iterator]() {} }],
    ['can be iterated with await', { [Symbol.asyncIterator]() {} }],
    ['is a proxy', new Proxy({}, {})],
    ['has a method and no prototype', Object.assign(Object.create(null), { send() {} })],
  ])('is fenced when it %s', (_, value) => {
    const { view } = lend({ value });
    expect([view.value === value, behindView(view.value) === value]).toEqual([false, true]);
  });

  it('is not searched row by row, so a large result costs no more than a small one', () => {
    const reachesSocket = vi.fn();
    const rows = Array.from({ length: 100 }, () => ({ tags: [{}], address: { city: {} } }));
    expect(lend({ rows }, { reachesSocket }).view.rows).toBe(rows);
    expect(reachesSocket).toHaveBeenCalledTimes(4);
  });

  it('is the same view or promise each time, and a view stays as it is', async () => {
    const other = lend(new Driver()).view;
    const { view } = lend({ inner: new Statement(), ready: Promise.resolve(), other });
    expect([view.inner === view.inner, view.ready === view.ready, view.other === other]).not.toContain(false);
  });

  it('makes no unhandled rejection of a promise that is only read', async () => {
    const failed = Promise.reject(new Error('closed'));
    failed.catch(() => {});
    const { closed } = lend({ closed: failed }).view;
    await new Promise(setImmediate);
    await expect(closed).rejects.toThrow('closed');
  });

  it("keeps the class of a promise of the driver's own, which is sent when it is awaited", async () => {
    class Query extends Promise {
      cancel = () => 'cancelled';
    }
    const { view, views, end } = lend({ sql: () => Query.resolve('rows'), pending: Query.resolve() });
    const query = view.sql();
    expect([query instanceof Query, view.pending instanceof Query, views.busy]).toEqual([true, true, false]);
    expect([query.cancel(), await query]).toEqual(['cancelled', 'rows']);
    end();
    expect(() => query.cancel()).toThrow(Ended);
  });

  it('is left alone when the rules say that it cannot reach the socket', () => {
    const statement = new Statement(new Driver());
    expect(lend({ statement }, { reachesSocket: () => false }).view.statement).toBe(statement);
  });

  it('stops an async iteration that outlives the lease', async () => {
    const { view, end } = lend({
      async *rows() {
        for (;;) yield 'row';
      },
    });
    const read = async () => {
      for await (const row of view.rows()) end(row);
    };
    await expect(read()).rejects.toThrow(Ended);
  });
});

describe('a stream that a view hands out', () => {
  it('can be piped to its end', async () => {
    const { view } = lend({ stream: () => Readable.from(['a', 'b']) });
    const sink = new PassThrough();
    await pipeline(view.stream(), sink);
    expect(String(sink.read())).toBe('ab');
  });

  it('finishes its pipeline when the lease ends at its last row', async () => {
    const { view, end } = lend({ stream: () => Readable.from(['a']) });
    await expect(pipeline(view.stream().on('end', end), new PassThrough())).resolves.toBeUndefined();
  });

  it('fails its pipeline when the lease ends early, and passes on nothing more', async () => {
    const [source, sink] = [new PassThrough(), new PassThrough()];
    const { view, end } = lend({ stream: () => source });
    const piping = pipeline(view.stream(), sink);
    end();
    source.write('for the next borrower');
    await expect(piping).rejects.toThrow(Ended);
    expect(sink.read()).toBeNull();
  });

  it('takes nothing more from a pipeline into it when the lease ends early', async () => {
    const [source, sink] = [new PassThrough(), new PassThrough()];
    const { view, end } = lend({ stream: () => sink });
    const piping = pipeline(source, view.stream());
    await new Promise(setImmediate);
    end();
    source.write('late');
    await expect(piping).rejects.toThrow(Ended);
    expect(sink.read()).toBeNull();
  });

  it('can fail after the lease without ending the process', () => {
    const source = new PassThrough();
    const { view, end } = lend({ stream: () => source });
    view.stream();
    end();
    expect(() => source.emit('error', new Error('cleaned up'))).not.toThrow();
  });

  it('can be tidied after the lease, and fails a reader or writer who was not told of that', () => {
    const source = new PassThrough();
    const { view, end } = lend({ source, destroy() {}, plain: { destroy() {} } });
    const [stream, plain] = [view.source, view.plain];
    stream.on('close', () => {});
    end();
    for (const name of ['destroy', 'unpipe', 'pause', 'resume']) expect(stream[name]()).toBe(stream);
    for (const name of ['write', 'end', 'read', 'emit']) expect(() => stream[name]('a')).toThrow(Ended);
    for (const other of [view, plain]) expect(() => other.destroy()).toThrow(Ended);
    expect([source.destroyed, source.read()]).toEqual([false, null]);
  });

  it.each([
    ['could be read', () => new Readable({ read() {} })],
    ['could be written', () => new Writable({ write() {} })],
  ])('that %s tells its listeners of the end, and then goes quiet', async (_, open) => {
    const { view, end } = lend({ open });
    const heard = [];
    const stream = view.open();
    for (const event of ['close', 'error'])
      stream.on(event, function (error) {
        heard.push([event, error, this === stream]);
      });
    end();
    await new Promise(setImmediate);
    expect(heard).toEqual([
      ['error', expect.any(Ended), true],
      ['close', undefined, true],
    ]);
    expect(stream.emit('data')).toBe(stream);
  });

  it('answers a pipeline that was told as a full or empty stream would', () => {
    const { view, end } = lend({ open: () => new PassThrough() });
    const stream = view.open().on('error', () => {});
    end();
    expect([stream.read(), stream.write('a'), stream.end() === stream]).toEqual([null, false, true]);
    expect(() => stream.cork()).toThrow(Ended);
  });

  it('passes on its own error, and none if it had finished', async () => {
    const { view, end } = lend({ open: () => new PassThrough() });
    const [failed, finished, failure] = [view.open(), view.open(), new Error('cut')];
    const heard = [];
    for (const stream of [failed, finished]) stream.on('error', (error) => heard.push(error));
    failed.destroy(failure);
    finished.destroy();
    end();
    finished.on('error', (error) => heard.push(error));
    await new Promise(setImmediate);
    expect(heard).toEqual([failure]);
  });

  it('is refused a destroy after the lease if it is the connection itself', () => {
    const { view, end } = lend(new PassThrough());
    end();
    expect(() => view.destroy()).toThrow(Ended);
  });

  it('is cut short, however many others the lease has opened', () => {
    const { view, end } = lend({ open: () => new PassThrough() });
    const streams = Array.from({ length: 1100 }, () => view.open().on('data', () => {}));
    end();
    expect(streams.filter((stream) => behindView(stream).listenerCount('data') > 0)).toEqual([]);
  });

  it('is cut short if it arrives after the lease', async () => {
    const { view, end } = lend({ open: async () => new PassThrough() });
    const opening = view.open();
    end();
    const source = behindView(await opening);
    expect(() => source.emit('error', new Error('cleaned up'))).not.toThrow();
  });
});
