import { EventEmitter, once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { describe, expect, it } from 'vitest';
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
});
