import pg from 'pg';
import { describe, expect, it, vi } from 'vitest';
import { hasUsefulQueries } from '../../../src/adapters/pg/for-drop-in.js';
import { QueryTimeoutError, runAsOwner } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { behindView } from '../../../src/views/index.js';
import { rewriting, swap, withOwnProcessId } from './rewriting-proxy.js';
import {
  isKeptAfter,
  next,
  open,
  pidOf,
  poolOn,
  server,
  tapWrites,
  until,
  useServer,
  valueOf,
} from './speed/setup.js';

useServer(
  'create table notes (text text)',
  "create view tokyo as select set_config('TimeZone', 'Asia/Tokyo', false)",
);

const ignore = () => {};
const run = (pool, text) => pool.withConnection((db) => db.query(text).catch(ignore));
const REFUSED_WRITE = "begin read only; insert into notes values ('refused')";

/** How many writes the checkin after `text` makes. */
async function costOf(pool, text) {
  const writes = await pool.withConnection(async (db) => {
    await db.query(text).catch(ignore);
    await db.query('-- answered');
    return tapWrites(db);
  });
  return pool.withConnection(() => writes.length);
}

describe('a checkin', () => {
  const neverPinging = (config?) => poolOn(undefined, { verifyAfterMs: Infinity, ...config });

  it.each([
    ['unlisten *', 0],
    ['discard all', 0],
    ['begin', 1],
    ['listen news', 1],
    [REFUSED_WRITE, 2],
  ])('after %s costs %i round trips, and the next costs none', async (text, count) => {
    const pool = neverPinging();
    expect([await costOf(pool, text), await costOf(pool, 'select')]).toEqual([count, 0]);
  });

  it("asks about onConnect's channels only after what could have changed them", async () => {
    const pool = neverPinging({ onConnect: (db) => db.query('listen own') });
    const costs = [];
    for (const text of ['begin; commit', 'unlisten other', 'select']) costs.push(await costOf(pool, text));
    expect(costs).toEqual([0, 1, 0]);
  });

  it('keeps a connection that has listened, if the procedure in onConnect did not', async () => {
    const pool = poolOn(undefined, { onConnect: (db) => db.query('do $$ begin end $$') });
    expect(await isKeptAfter(pool, (db) => db.query('listen news'))).toBe(true);
    expect(await next(pool, 'select count(*)::int from pg_listening_channels()')).toBe(0);
  });

  it('closes a connection that its borrower has made read-only, once it has refused a write', async () => {
    const use = async (db) => {
      await db.query('set default_transaction_read_only = on');
      await expect(db.query("insert into notes values ('x')")).rejects.toMatchObject({ code: '25006' });
    };
    expect(await isKeptAfter(poolOn(), use)).toBe(false);
  });

  it("closes a connection with the server's words after a PANIC", async () => {
    const { options } = await rewriting({ answers: swap('FATAL', 'PANIC') });
    const closes = [];
    const pool = poolOn(pgAdapter(options)).on('close', (close) => closes.push(close));
    await run(pool, 'select pg_terminate_backend(pg_backend_pid())');
    await until(() => expect(closes).toMatchObject([{ reason: 'broken', error: { severity: 'PANIC' } }]));
  });
});

describe('behind a pooler, a connection is kept', () => {
  const pooled = async (settings?) =>
    poolOn(pgAdapter((await rewriting({ answers: withOwnProcessId })).options, settings)).on('leak', ignore);

  it('after a transaction that was left open', async () => {
    expect(await isKeptAfter(await pooled(), (db) => db.query('begin'))).toBe(true);
  });

  it.each([
    [true, true],
    [false, false],
  ])('after it was taken only if wipes are asked for (resetSession: %s)', async (resetSession, isKept) => {
    const pool = await pooled({ resetSession });
    const pid = await runAsOwner(async () => pidOf((await pool.checkout()).connection));
    expect((await pool.withConnection(pidOf)) === pid).toBe(isKept);
  });
});

describe("resetSession: 'auto'", () => {
  const auto = (onConnect) => poolOn(pgAdapter(server.url, { resetSession: 'auto' }), { onConnect });

  /** Whether a wipe follows each text, in turn, on one connection. */
  async function wipesAfter(setUp, ...texts) {
    const onConnect = vi.fn((db) => db.query(setUp));
    const pool = auto(onConnect);
    const wipes = [];
    for (const text of texts) {
      await pool.withConnection((db) => (onConnect.mockClear(), db.query(text)));
      wipes.push(await pool.withConnection(() => onConnect.mock.calls.length > 0));
    }
    return wipes;
  }

  it('wipes a setting that only the server tells of', async () => {
    const pool = auto((db) => db.query("set timezone = 'UTC'"));
    await run(pool, 'table tokyo');
    expect(await next(pool, 'show timezone')).toBe('UTC');
  });

  it("wipes after a command that only the server's answer names", async () => {
    const pool = auto(async (db) => {
      await db.query({ name: 'undo', text: 'reset work_mem' });
      await db.query("set work_mem = '5MB'");
    });
    const submit = (connection) => {
      connection.bind({ statement: 'undo' });
      connection.execute({});
      connection.sync();
    };
    await pool.withConnection(
      (db) =>
        new Promise((handleReadyForQuery, handleError) =>
          db.query({ submit, handleCommandComplete: ignore, handleReadyForQuery, handleError }),
        ),
    );
    expect(await next(pool, 'show work_mem')).toBe('5MB');
  });

  it('wipes after any statement, but no empty query, if onConnect makes a temporary table', async () => {
    expect(await wipesAfter('create temp table basket ()', '-- nothing', 'select')).toEqual([false, true]);
  });

  it.each(['select 1 as temp', "set work_mem = '5MB'"])(
    "takes neither %s in onConnect, nor a borrower's temporary table, for that",
    async (setUp) => {
      const wipes = await wipesAfter(setUp, 'select', 'create temp table own ()', 'select');
      expect(wipes).toEqual([false, true, false]);
    },
  );
});

describe("a wipe that goes with onConnect's query", () => {
  const wiping = (options, onConnect) => poolOn(pgAdapter(options, { resetSession: true }), { onConnect });
  const DIRTY = "set work_mem = '7MB'";

  it('has named queries prepared again', async () => {
    const pool = wiping(server.options, (db) => db.query('select'));
    const echo = (value) => next(pool, { name: 'echo', text: 'select $1::int', values: [value] });
    expect([await echo(1), await echo(2)]).toEqual([1, 2]);
  });

  it('is sent again if that fails, as an older server takes it back', async () => {
    const { options, sent } = await rewriting();
    const pool = wiping(options, (db) =>
      db
        .query('select 1 / 0')
        .catch(ignore)
        .then(() => db.query('select')),
    );
    await run(pool, DIRTY);
    expect(await pool.withConnection(() => sent.join().match(/DISCARD ALL/g))).toHaveLength(2);
  });

  it('costs the connection if the server refuses it, though onConnect hides that', async () => {
    let refusals = 1;
    const refuse = swap('DISCARD ALL', 'DISCARD');
    const { options } = await rewriting({
      requests: (text) => (text.includes('DISCARD') && refusals-- > 0 ? refuse(text) : text),
    });
    const pool = wiping(options, (db) => db.query('select').catch(ignore));
    const pid = await pool.withConnection(async (db) => (await db.query(DIRTY), pidOf(db)));
    expect(await next(pool, 'show work_mem')).toBe('4MB');
    expect(await pool.withConnection(pidOf)).not.toBe(pid);
  });

  it('costs the connection if that fails unawaited, and the next borrower sends nothing', async () => {
    let calls = 0;
    const pool = wiping(server.options, (db) =>
      ++calls === 2 ? void db.query('select 1 / 0').catch(ignore) : db.query('select'),
    );
    const pid = await pool.withConnection(async (db) => (await db.query(DIRTY), pidOf(db)));
    await pool.withConnection(ignore);
    expect(await pool.withConnection(pidOf)).not.toBe(pid);
  });
});

describe('a failed pool.query', () => {
  async function isKept(query, error, leasehold?) {
    const pool = open({ max: 1, leasehold });
    const pid = await pidOf(pool);
    await expect(pool.query(query)).rejects.toMatchObject(error);
    return (await pidOf(pool)) === pid;
  }
  const DIVISION = { code: '22012' };
  const PROCEDURE = 'do $$ begin perform 1 / 0; end $$';

  it.each([
    [PROCEDURE, false],
    [{ text: PROCEDURE }, false],
    ["set work_mem = '7MB'; select 1 / 0", false],
    ['select 1; select 1 / 0', true],
    ['create temp table scratch as select 1 / 0', true],
  ])('%j keeps its connection: %s', async (query, kept) => {
    expect(await isKept(query, DIVISION)).toBe(kept);
  });

  it('keeps it after a procedure that the pool has refused', async () => {
    expect(await isKept(PROCEDURE, { name: 'ReadOnlyError' }, { replica: true })).toBe(true);
  });

  it('does not keep it after a procedure that has run out of time', async () => {
    const pool = open({ max: 1, leasehold: { queryTimeoutMs: 50 } });
    const clients = [];
    pool.on('remove', (client) => clients.push(client));
    await expect(pool.query('do $$ begin perform pg_sleep(600); end $$')).rejects.toThrow(QueryTimeoutError);
    await until(() => expect(clients).toHaveLength(1));
  });

  it('keeps it with a lock that a wipe is going to free', async () => {
    const text = 'select pg_advisory_lock(pg_backend_pid()), 1 / (random() * 0)::int';
    expect(await isKept(text, DIVISION, { resetSession: true })).toBe(true);
  });

  it('has the server asked for locks once, and not after later queries', async () => {
    const { options, sent } = await rewriting();
    const pool = open({ ...options, max: 1 });
    for (const text of ['select 1 / 0', 'select 1', 'select 2']) await pool.query(text).catch(ignore);
    expect(sent.filter((text) => text.includes('pg_locks'))).toHaveLength(1);
  });

  it("gives the server's error on a client that a patched connect has made itself", async () => {
    const client = new pg.Client(server.options);
    await client.connect();
    const pool = open();
    pool.connect = (callback) => callback(undefined, Object.assign(client, { release: ignore }));
    await expect(pool.query('select 1 / 0').finally(() => client.end())).rejects.toMatchObject(DIVISION);
  });
});

describe("a query that is running at a drop-in client's release", () => {
  it('makes the client idle when it ends, with nobody waiting', async () => {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    const answer = valueOf(client, 'select 7');
    client.release();
    expect(await answer).toBe(7);
    await until(() => expect(pool.idleCount).toBe(1));
  });

  const send = (db, text, signal?) => void db.query({ text, signal }).catch(ignore);
  function giveUp(db, text) {
    const controller = new AbortController();
    send(db, text, controller.signal);
    controller.abort();
  }

  it.each([
    ['by itself', true, 'select', (db) => send(db, 'select')],
    ['in a transaction', false, 'begin', (db) => send(db, 'select')],
    ['ahead of a COMMIT', true, 'begin', (db) => [send(db, 'select'), send(db, 'commit')]],
    ['if it was given up', false, 'select', (db) => giveUp(db, 'begin')],
    [
      'behind one that is being cancelled',
      false,
      'select',
      (db) => [giveUp(db, 'select'), send(db, 'select')],
    ],
    ['on a client that cannot be kept', false, 'select', (db) => [send(db, 'select'), db.connection.flush()]],
  ])('is worth waiting for %s: %s', (_, isUseful, first, use) =>
    poolOn().withConnection(async (db) => {
      await db.query(first);
      use(db);
      expect(hasUsefulQueries(behindView(db))).toBe(isUseful);
    }),
  );
});
