import { getEventListeners, once } from 'node:events';
import { Socket } from 'node:net';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import {
  ConfigError,
  QueryTimeoutError,
  TransactionOutcomeUnknownError,
  TransactionRolledBackError,
} from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { behindView } from '../../../src/views/index.js';
import { open } from '../../integrations/pg-pool/setup.js';
import {
  CAN_PIPELINE,
  backend,
  countOf,
  isKeptAfter,
  next,
  note,
  pidOf,
  poolOn,
  proxied,
  series,
  server,
  until,
  useServer,
  valueOf,
} from './setup.js';
import { lockWith, stopTimers, watch } from './wire.js';

useServer(
  'create table notes (text text)',
  'create function doze() returns trigger language plpgsql as $$ begin perform pg_sleep(600); end $$',
  `create function notice_and_doze() returns void language plpgsql as $$
    begin lock table notes; raise notice 'on its way'; perform pg_sleep(600); end $$`,
  'create table slow_commit (); create table slow_copy (n int)',
  `create constraint trigger doze after insert on slow_commit initially deferred for each row execute function doze();
   create trigger doze after insert on slow_copy execute function doze()`,
);

const LONG = 'select pg_sleep(600)';
const LIMIT_MS = 200;
const failureOf = (promise) =>
  promise.then(
    () => expect.unreachable(),
    (error) => error,
  );
const limited = (source = server.url) => poolOn(pgAdapter(source, { queryTimeoutMs: LIMIT_MS }));

describe('queryTimeoutMs', () => {
  it("is an option of the adapter, the pool or the drop-in, and the adapter's wins", async () => {
    const ways = [
      limited().proxy(),
      poolOn(undefined, { queryTimeoutMs: LIMIT_MS }).proxy(),
      open({ max: 1, leasehold: { queryTimeoutMs: String(LIMIT_MS) } }),
    ];
    await Promise.all(
      ways.map(async (db) => {
        const pid = await pidOf(db);
        await expect(db.query(LONG)).rejects.toThrow(QueryTimeoutError);
        expect(await pidOf(db)).toBe(pid);
      }),
    );
    for (const queryTimeoutMs of [0, 2 ** 32]) {
      const pool = poolOn(pgAdapter(server.url, { queryTimeoutMs }), { queryTimeoutMs: 1 });
      expect(await next(pool, 'select 1 from pg_sleep(0.02)')).toBe(1);
    }
    expect(() => open({ leasehold: { queryTimeoutMs: -1 } })).toThrow(/queryTimeoutMs must be/);
  });

  it('gives a query that waited behind another its full time', async () => {
    await limited().withConnection(async (db) => {
      const [first, second] = await Promise.all([failureOf(db.query(LONG)), valueOf(db, 'select 2')]);
      expect([first.code, second]).toEqual(['LEASEHOLD_QUERY_TIMEOUT', 2]);
    });
  });

  it('does not take a stalled event loop for a slow query', async () => {
    await limited().withConnection(async (db) => {
      const answer = valueOf(db, 'select 1');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, LIMIT_MS + 50);
      expect(await answer).toBe(1);
    });
  });

  it('rolls a transaction back, caught or not, and leaves the outcome of a COMMIT unknown', async () => {
    const slow = (db) => note(db, 'slow').then(() => db.query(LONG));
    const errors = await Promise.all(
      [slow, (db) => failureOf(slow(db)), (db) => db.query('insert into slow_commit select')].map((work) =>
        failureOf(limited().transaction(work, { retries: 2 })),
      ),
    );
    expect(errors.map(({ constructor }) => constructor)).toEqual([
      QueryTimeoutError,
      TransactionRolledBackError,
      TransactionOutcomeUnknownError,
    ]);
    expect(errors[2].cause).toBeInstanceOf(QueryTimeoutError);
    expect(await countOf('slow')).toBe(0);
  });

  it('costs a nested transaction only its own writes', async () => {
    const pool = limited();
    await pool.transaction(async (db) => {
      await note(db, 'outer');
      await failureOf(pool.transaction((db) => note(db, 'inner').then(() => db.query(LONG))));
    });
    expect([await countOf('outer'), await countOf('inner')]).toEqual([1, 0]);
  });

  it('lets a cursor, stream or COPY wait for its borrower', async () => {
    const pause = () => sleep(2 * LIMIT_MS);
    const later = async (stream) => (await pause(), (await stream.toArray()).length > 0);
    async function* slowly() {
      yield 'copied\n';
      await pause();
      yield 'copied\n';
    }
    const uses = [
      async (db) => {
        const cursor = db.query(new Cursor(series(5)));
        await cursor.read(1).then(pause);
        return (await cursor.read(9)).length === 4;
      },
      (db) => later(db.query(new QueryStream(series(500)))),
      (db) => later(db.query(copyTo(`copy (${series(50_000)}) to stdout`))),
      (db) => pipeline(slowly, db.query(copyFrom('copy notes from stdin'))).then(() => true),
    ];
    expect(await Promise.all(uses.map((use) => limited().withConnection(use)))).toEqual(uses.map(() => true));
  });

  const streams = [
    async (db) => {
      const cursor = db.query(new Cursor(LONG));
      await cursor.read(1).finally(() => cursor.close());
    },
    (db) => db.query(new QueryStream(LONG)).toArray(),
    (db) => db.query(copyTo(`copy (${LONG}) to stdout`)).toArray(),
    (db) => pipeline(Readable.from(['1\n']), db.query(copyFrom('copy slow_copy from stdin'))),
  ];

  it('ends a cursor, stream or COPY that waits for the server, and keeps the connection', async () => {
    const kept = streams.map((use) =>
      isKeptAfter(limited(), async (db) => {
        expect(await failureOf(use(db))).toBeInstanceOf(QueryTimeoutError);
        expect(await valueOf(db, 'select 7')).toBe(7);
      }),
    );
    expect(await Promise.all(kept)).toEqual(streams.map(() => true));
  });

  it.runIf(CAN_PIPELINE)('closes a connection with pipelined queries, none of which runs later', async () => {
    await limited({ ...server.options, pipeline: true }).withConnection(async (db) => {
      const pid = await pidOf(db);
      const [first] = await Promise.all([db.query(LONG), note(db, 'piped')].map(failureOf));
      expect(first).toBeInstanceOf(QueryTimeoutError);
      await until(async () => expect(await backend(pid)).toBeUndefined());
    });
    expect(await countOf('piped')).toBe(0);
  });

  it.runIf(CAN_PIPELINE)('times a pipelined query from when the one before it is answered', async () => {
    await limited({ ...server.options, pipeline: true }).withConnection(async (db) => {
      const [first, second] = await Promise.all([valueOf(db, 'select 1'), failureOf(db.query(LONG))]);
      expect([first, second.name]).toEqual([1, 'QueryTimeoutError']);
    });
  });

  it('frees every caller of a silent socket, and has it closed while it is still held', async () => {
    const { proxy, url } = await proxied();
    const dropIn = open({ port: proxy.port, max: 2 });
    const cases = [
      ...[(db) => db.query(LONG), ...streams].map((use) => [limited(url), use]),
      [dropIn.leasehold, (db) => db.query({ text: LONG, query_timeout: 20 })],
      [dropIn.leasehold, (db) => db.query({ text: LONG, signal: AbortSignal.timeout(20) })],
    ];
    const inTransaction = limited(url);
    await inTransaction.withConnection(pidOf);
    const leases = await Promise.all(cases.map(([pool]) => pool.checkout()));
    proxy.silence();
    await Promise.all([
      failureOf(inTransaction.transaction((db) => note(db, 'silent'))),
      ...cases.map(async ([pool, use], index) => {
        const db = leases[index].connection;
        expect((await failureOf(use(db))).name + (await failureOf(note(db, 'silent'))).message).toMatch(
          /^(QueryTimeout|Timeout)?Error.*the connection was closed/,
        );
        expect(await next(pool, 'select 1')).toBe(1);
      }),
    ]);
    expect(await countOf('silent')).toBe(0);
  });
});

describe("a query's signal", () => {
  /** Aborts once the query is seen to run. */
  async function aborted(db, reason?) {
    const [pid, controller] = [await pidOf(db), new AbortController()];
    const outcome = failureOf(
      db.query({ text: 'select pg_sleep($1)', values: [600], signal: controller.signal }),
    );
    await until(async () => expect((await backend(pid)).query).toMatch('pg_sleep'));
    controller.abort(reason);
    expect(await outcome).toBe(controller.signal.reason);
    await until(async () => expect((await backend(pid)).state).toBe('idle'));
    expect(await pidOf(db)).toBe(pid);
  }

  it('cancels on the drop-in, its clients and a connection, with any reason', async () => {
    const client = await open().connect();
    await Promise.all([
      aborted(open({ max: 1 })),
      aborted(open({ max: 1, host: server.socketFolder }), 'a word'),
      aborted(open({ max: 1, stream: () => new Socket() }), Object.freeze(new Error('frozen'))),
      aborted(open({ max: 1, pipeline: true })),
      aborted(client, null),
      poolOn().withConnection((db) => aborted(db, new Error('mine'))),
    ]);
    client.release();
  });

  it('keeps a query from being sent, if it has aborted or aborts in a queue', async () => {
    const pool = open({ max: 1 });
    const insert = (db, signal, callback?) =>
      db.query({ text: "insert into notes values ('unsent')", signal }, callback);
    const client = await pool.connect();
    const controller = new AbortController();
    const ahead = valueOf(client, 'select 1 from pg_sleep(0.05)');
    const calls = [
      ...[pool, client].flatMap((db) => [insert(db, AbortSignal.abort()), insert(db, controller.signal)]),
      new Promise((_, reject) => insert(client, AbortSignal.abort(), reject)),
      new Promise((_, reject) => insert(client, controller.signal, reject)),
    ].map(failureOf);
    controller.abort();
    expect((await Promise.all(calls)).map(({ name }) => name)).toEqual(calls.map(() => 'AbortError'));
    expect(await ahead).toBe(1);
    await expect(insert(client, controller)).rejects.toThrow(ConfigError);
    client.release();
    await expect(insert(pool, controller)).rejects.toThrow(/AbortSignal/);
    expect([await valueOf(pool, 'select 1'), await countOf('unsent')]).toEqual([1, 0]);
  });

  it.each([
    [new Error('mine'), 'as it is'],
    ['a word', 'as the cause'],
    [null, 'as the cause'],
    [Error, 'as the cause'],
    [Object.freeze(new Error('frozen')), 'as the cause'],
  ])('gives a callback the reason %s %s', async (reason, how) => {
    const query = { text: 'select', signal: AbortSignal.abort(reason) };
    const error = await poolOn().withConnection((db) => new Promise((done) => db.query(query, done)));
    if (how === 'as it is') expect(error).toBe(reason);
    else
      expect(error).toMatchObject({ name: 'AbortError', message: 'The query was aborted.', cause: reason });
  });

  it('is let go when its query is over', async () => {
    const pool = open({ max: 1 });
    const controller = new AbortController();
    for (const text of ['select 1', 'select 1/0']) {
      await pool.query({ text, signal: controller.signal }).catch(() => {});
    }
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
    const later = valueOf(pool, 'select 1 from pg_sleep(0.05)');
    await sleep(10).then(() => controller.abort());
    expect(await later).toBe(1);
  });

  it('does not cancel where a pipelined query could be hit', async () => {
    await poolOn(pgAdapter({ ...server.options, pipeline: true })).withConnection(async (db) => {
      const first = failureOf(db.query({ text: 'select pg_sleep(0.1)', signal: AbortSignal.timeout(10) }));
      expect(await valueOf(db, 'select 2 from pg_sleep(0.05)')).toBe(2);
      expect((await first).name).toBe('TimeoutError');
    });
  });
});

it('a text whose BEGIN becomes a savepoint is given up like any other', async () => {
  const pool = poolOn();
  await pool.pin();
  for (const limit of [() => ({ query_timeout: 20 }), () => ({ signal: AbortSignal.timeout(20) })]) {
    const lease = await pool.checkout();
    await expect(lease.connection.query({ text: `begin; ${LONG}`, ...limit() })).rejects.toThrow(/timeout/);
    lease.release();
  }
  expect(await next(pool, 'select 7')).toBe(7);
});

describe('under a pin, a text that is given up before it is sent', () => {
  const neverSend = (db, text) =>
    expect(db.query({ text, signal: AbortSignal.abort() })).rejects.toMatchObject({ name: 'AbortError' });

  it.each(['begin', 'begin; select', 'begin; select; commit'])('begins nothing, with %s', async (text) => {
    const pool = poolOn();
    await pool.pin();
    const lease = await pool.checkout();
    await neverSend(lease.connection, text);
    lease.release();
    expect(await next(pool, 'select 7')).toBe(7);
  });

  it.each(['rollback', 'commit', 'select; rollback'])('ends nothing, with %s', async (text) => {
    const pool = poolOn();
    await pool.pin();
    const lease = await pool.checkout();
    await lease.connection.query(`begin; insert into notes values ('left open')`);
    await neverSend(lease.connection, text);
    lease.release();
    expect(await next(pool, `select count(*)::int from notes where text = 'left open'`)).toBe(0);
  });
});

describe("pg's query_timeout", () => {
  it('may be set on a Query, which keeps it, and runs from the call, also for one that waits', async () => {
    await poolOn().withConnection(async (db) => {
      const query = Object.assign(new pg.Query(LONG), { query_timeout: 200 });
      const failed = once(db.query(query), 'error');
      const waiting = failureOf(db.query({ text: "insert into notes values ('waited')", query_timeout: 20 }));
      const errors = [await waiting, ...(await failed)].map(({ message }) => message);
      expect([errors, query.query_timeout]).toEqual([Array(2).fill('Query read timeout'), 200]);
      expect([await valueOf(db, 'select 1 from pg_sleep(0.03)'), await countOf('waited')]).toEqual([1, 0]);
    });
  });

  it('cancels on a client that is still held', async () => {
    for (const [options, query] of [
      [{ query_timeout: LIMIT_MS }, LONG],
      [{}, { text: LONG, query_timeout: 20 }],
    ]) {
      const client = await open(options).connect();
      onTestFinished(() => client.release());
      const pid = await pidOf(client);
      await expect(client.query(query)).rejects.toThrow('Query read timeout');
      await until(async () => expect((await backend(pid)).state).toBe('idle'));
      expect(await pidOf(client)).toBe(pid);
    }
  });
});

describe('on a clock that the test moves', () => {
  /** Gives how `watched` stood after each quarter of the limit. */
  async function quarters(pass, count, watched) {
    const names = [];
    while (names.length < count) names.push(await pass(LIMIT_MS / 4).then(() => watched.outcome?.name));
    return names;
  }
  const timedOutAt = (count) => [...Array(count - 1).fill(undefined), 'QueryTimeoutError'];

  it('a cursor that is never answered fails at the limit, and its connection two seconds later', async () => {
    const { proxy, url } = await proxied();
    const { connection: db } = await limited(url).checkout();
    proxy.silence();
    const pass = stopTimers();
    const cursor = watch(once(db.query(new Cursor('select')), 'end'));
    const behind = watch(db.query('select'));
    expect(await quarters(pass, 4, cursor)).toEqual(timedOutAt(4));
    await pass(1999);
    expect(behind.outcome).toBeUndefined();
    await pass(1);
    expect(behind.outcome.message).toBe(
      'A query was given up, and the server did not confirm its end within 2000 ms, so the connection was closed.',
    );
  });

  it("a cursor's limit starts anew with each word from the server", async () => {
    const unlock = await lockWith('lock table notes');
    await limited().withConnection(async (db) => {
      const pass = stopTimers();
      const read = watch(db.query(new Cursor('select notice_and_doze()')).read(1));
      await quarters(pass, 3, read);
      await Promise.all([once(db, 'notice'), unlock()]);
      expect(await quarters(pass, 5, read)).toEqual(timedOutAt(5));
    });
  });

  it.runIf(CAN_PIPELINE)("a pipelined query's limit leaves out the time of the one before it", async () => {
    const unlock = await lockWith('lock table notes');
    await limited({ ...server.options, pipeline: true }).withConnection(async (db) => {
      const pass = stopTimers();
      const [first, second] = [db.query('table notes'), watch(db.query(LONG))];
      await pass(LIMIT_MS - 1);
      await Promise.all([first, unlock()]);
      expect(await quarters(pass, 4, second)).toEqual(timedOutAt(4));
    });
  });

  it("the limit is not on the pool's ping", async () => {
    const pool = limited();
    await pool.withConnection(async (db) => {
      const pass = stopTimers();
      const socket = behindView(db).connection.stream;
      socket.cork();
      const ping = watch(pool.config.adapter.ping(behindView(db)));
      await pass(2 * LIMIT_MS);
      socket.uncork();
      expect(await ping.settled).not.toBeInstanceOf(Error);
    });
  });

  it.each([
    ['is answered', (db, query_timeout) => db.query(Object.freeze({ text: 'select', query_timeout }))],
    ['cannot be sent', (db, query_timeout) => failureOf(db.query({ values: [], query_timeout }))],
    [
      'is cancelled',
      (db, query_timeout) => {
        const controller = new AbortController();
        const failed = failureOf(db.query({ text: LONG, query_timeout, signal: controller.signal }));
        return (controller.abort(), failed);
      },
    ],
    [
      'is refused its settings',
      (db, query_timeout, pool) => {
        const query = { text: 'copy notes to stdout', query_timeout };
        return failureOf(pool.withSettings({ role: 'nobody' }, () => db.query(query)));
      },
    ],
  ])('a query that %s leaves no timer', async (_, use) => {
    const pool = limited();
    await pool.withConnection(async (db) => {
      stopTimers();
      await use(db, 1000, pool);
      await db.query('select');
      expect(vi.getTimerCount()).toBe(0);
    });
  });

  it.each([
    ['the client', { query_timeout: 1000 }, () => new pg.Query('select')],
    ['a Query', {}, () => Object.assign(new pg.Query('select'), { query_timeout: 1000 })],
    ['a call', {}, () => ({ text: 'select', query_timeout: 1000 })],
  ])(
    "pg sets no timer of its own for the query_timeout of %s, nor is the query's changed",
    (_, options, make) =>
      poolOn(pgAdapter({ ...server.options, ...options })).withConnection(async (db) => {
        stopTimers();
        const query = make();
        const had = Object.getOwnPropertyDescriptor(query, 'query_timeout');
        const given = db.query(query);
        expect([vi.getTimerCount(), given === query]).toEqual([1, query instanceof pg.Query]);
        expect(Object.getOwnPropertyDescriptor(query, 'query_timeout')).toEqual(had);
        await db.query('select');
      }),
  );

  it.each([
    ['savepoint a', 0],
    ['set transaction read only', 0],
    ['savepoint a; set transaction read only', 0],
    ['savepoint a; select', 1],
    ['-- nothing', 1],
  ])('%j that is given up has %i cancels sent', async (text, cancels) => {
    const { proxy, url } = await proxied();
    await poolOn(pgAdapter(url)).withConnection(async (db) => {
      await db.query('begin');
      stopTimers();
      const controller = new AbortController();
      const failed = failureOf(db.query({ text, signal: controller.signal }));
      controller.abort();
      await Promise.all([failed, db.query('')]);
      expect(Math.min(proxy.accepted() - 1, 1)).toBe(cancels);
    });
  });

  describe.runIf(CAN_PIPELINE)('in a pipeline that is held up', () => {
    async function heldUp() {
      const unlock = await lockWith('lock table notes');
      const lease = await poolOn(pgAdapter({ ...server.options, pipeline: true })).checkout();
      return { db: lease.connection, unlock, pass: stopTimers() };
    }

    it.each([0, 1])('the query_timeout of query %i ends the lease', async (late) => {
      const { db, pass } = await heldUp();
      const failures = [0, 1].map((index) =>
        failureOf(db.query({ text: 'table notes', query_timeout: index === late ? 20 : 0 })),
      );
      await pass(20);
      const error = await failures[late];
      expect(error.message).toBe('Query read timeout');
      expect((await failureOf(db.query('select'))).cause).toBe(error);
    });

    it('a later query is given up alone by its signal, or by its timeout if it has not been sent', async () => {
      const { db, pass, unlock } = await heldUp();
      const controller = new AbortController();
      const first = db.query('table notes');
      const aborted = failureOf(db.query({ text: 'select', signal: controller.signal }));
      const unsent = failureOf(db.query({ text: 'select', portal: 'own', query_timeout: 20 }));
      controller.abort();
      await pass(20);
      await Promise.all([aborted, unsent, unlock(), first]);
      expect(await valueOf(db, 'select 7')).toBe(7);
    });
  });
});

it('a signal that is none is refused by name', async () => {
  await expect(poolOn().proxy().query({ text: 'select', signal: 'soon' })).rejects.toThrow(
    /^A query's signal must be/,
  );
});
