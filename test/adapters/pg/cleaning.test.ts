import pg from 'pg';
import { describe, expect, it, vi } from 'vitest';
import { LeaseEndedError, runAsOwner, TransactionRolledBackError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import {
  backend,
  collectGarbage,
  isKeptAfter,
  kill,
  next,
  pidOf,
  poolOn,
  proxied,
  server,
  until,
  useServer,
} from './setup.js';

useServer('create table notes (text text)');

const isOutsideTransaction = 'select now() = statement_timestamp()';
const countOf = async (text) => (await server.query('select from notes where text = $1', [text])).length;

describe('a checkin', () => {
  it('sends nothing after a query, a finished transaction or a plain error', async () => {
    const { proxy, url } = await proxied();
    const pool = poolOn(pgAdapter(url), { verifyAfterMs: Infinity });
    for (const text of ['select 1', 'begin; commit', 'begin; rollback', 'select 1/0']) {
      const lease = await pool.checkout();
      await lease.connection.query(text).catch(() => {});
      const sent = proxy.bytesSent();
      lease.release();
      (await pool.checkout()).release();
      expect(proxy.bytesSent()).toBe(sent);
    }
  });

  it.each([
    ['an open transaction', (db) => db.query("begin; insert into notes values ('left')")],
    ['an unawaited BEGIN', (db) => void db.query("begin; insert into notes values ('left')")],
    ['a chained commit', (db) => db.query("begin; commit and chain; insert into notes values ('left')")],
    ['a failed transaction', (db) => db.query('begin; select 1/0').catch(() => {})],
  ])('rolls back %s, and keeps the connection', async (_, use) => {
    const pool = poolOn();
    expect(await isKeptAfter(pool, use)).toBe(true);
    expect(await next(pool, isOutsideTransaction)).toBe(true);
    expect(await next(pool, "select count(*)::int from notes where text = 'left'")).toBe(0);
  });

  it("waits for the server's word when it comes from the callback of a failed query", async () => {
    const pool = poolOn();
    const lease = await pool.checkout();
    const waiter = next(pool, isOutsideTransaction);
    lease.connection.query('begin; select 1/0', () => lease.release());
    expect(await waiter).toBe(true);
  });

  it('knows of a BEGIN when it comes from its callback', async () => {
    const pool = poolOn();
    const lease = await pool.checkout();
    const waiter = next(pool, isOutsideTransaction);
    lease.connection.query('begin', () => lease.release());
    expect(await waiter).toBe(true);
  });

  it('lets an unawaited COMMIT finish', async () => {
    await poolOn().withConnection(async (db) => {
      await db.query("begin; insert into notes values ('late commit')");
      void db.query('commit');
    });
    await until(async () => expect(await countOf('late commit')).toBe(1));
  });

  it.each([
    ['over TCP', () => server.options],
    ['over a Unix socket', () => ({ ...server.options, host: server.socketFolder })],
    ['in pipeline mode', () => ({ ...server.options, pipeline: true })],
  ])('cancels a long query on the server %s', async (_, options) => {
    const pool = poolOn(pgAdapter(options()));
    const lease = await pool.checkout();
    const pid = await pidOf(lease.connection);
    const outcome = lease.connection.query('select pg_sleep(600)').catch((error) => error);
    lease.release();
    expect(await pool.withConnection(pidOf)).not.toBe(pid);
    expect(await outcome).toBeInstanceOf(Error);
    await until(async () => expect(await backend(pid)).toBeUndefined());
  });

  it('never sends the queries that were queued behind a cancelled one', async () => {
    const lease = await poolOn().checkout();
    const pid = await pidOf(lease.connection);
    void lease.connection.query('select pg_sleep(600)');
    const queued = lease.connection.query("insert into notes values ('queued')");
    lease.release();
    await expect(queued).rejects.toThrow('Connection terminated');
    await until(async () => expect(await backend(pid)).toBeUndefined());
    expect(await countOf('queued')).toBe(0);
  });

  it("cancels a query that outlasted pg's query_timeout, and keeps the connection", async () => {
    const pool = poolOn();
    const use = (db) =>
      expect(db.query({ text: 'select pg_sleep(600)', query_timeout: 20 })).rejects.toThrow('timeout');
    expect(await isKeptAfter(pool, use)).toBe(true);
  });

  it.each([
    ['ended', (db) => db.end()],
    ['written to behind the back of pg', (db) => db.connection.query('begin')],
  ])('replaces a client that was %s', async (_, use) => {
    expect(await isKeptAfter(poolOn(), use)).toBe(false);
  });

  it('keeps the connection after a value that pg could not send', async () => {
    const unsendable = { toPostgres: () => expect.fail('unsendable') };
    const use = (db) => expect(db.query('select $1', [unsendable])).rejects.toThrow('unsendable');
    expect(await isKeptAfter(poolOn(), use)).toBe(true);
  });
});

describe("a dead owner's connection", () => {
  it('is rolled back and lent again, and the owner cannot commit', async () => {
    const pool = poolOn().on('leak', () => {});
    const [db, pid] = await runAsOwner(async () => {
      const { connection } = await pool.checkout();
      await connection.query("begin; insert into notes values ('dead')");
      return [connection, await pidOf(connection)];
    });
    await expect(db.query('commit')).rejects.toThrow(LeaseEndedError);
    expect(await pool.withConnection(pidOf)).toBe(pid);
    expect(await next(pool, "select count(*)::int from notes where text = 'dead'")).toBe(0);
  });
});

describe('a lease that nothing refers to', () => {
  const text = 'select pg_advisory_xact_lock(1)';
  it.each([
    ['a promise', (db, done) => void db.query(text).then(done)],
    ['a callback', (db, done) => void db.query(text, done)],
    ['a callback among its options', (db, callback) => void db.query({ text, callback })],
    ["a Query's events", (db, done) => void db.query(new pg.Query(text)).on('end', done)],
  ])('is not forgotten until a query has answered through %s', async (_, start) => {
    const pool = poolOn(undefined, { size: 2 });
    const leaks = [];
    pool.on('leak', ({ reason }) => leaks.push(reason));
    const blocker = await pool.checkout();
    await blocker.connection.query(`begin; ${text}`);
    let isDone = false;
    const done = () => void (isDone = true);
    await pool.checkout().then((lease) => start(lease.connection, done));
    const sweep = async () => {
      await pool.reap();
      await collectGarbage();
      await pool.reap();
    };
    await sweep();
    expect(leaks).toEqual([]);
    blocker.release();
    await until(() => expect(isDone).toBe(true));
    await until(async () => (await sweep(), expect(leaks).toEqual(['forgotten'])));
  });
});

describe('a killed backend', () => {
  it("ends its lease, with the server's words as the cause", async () => {
    const pool = poolOn();
    const lease = await pool.checkout();
    const db = lease.connection;
    const onError = vi.fn();
    await kill(await pidOf(db.on('error', onError)));
    await until(() => expect(onError).toHaveBeenCalled());
    await expect(db.query('select 1')).rejects.toMatchObject({ reason: 'broken', cause: { code: '57P01' } });
    lease.release();
    expect(await next(pool, 'select 1')).toBe(1);
  });

  it('is not lent again by a checkin right after the fatal error', async () => {
    const use = (db) =>
      expect(db.query('select pg_terminate_backend(pg_backend_pid())')).rejects.toMatchObject({
        code: '57P01',
      });
    const pool = poolOn();
    const closes = [];
    pool.on('close', (close) => closes.push(close));
    expect(await isKeptAfter(pool, use)).toBe(false);
    expect(closes).toMatchObject([{ reason: 'broken', error: { code: '57P01' } }]);
  });
});

describe('a transaction', () => {
  it.each([
    ['a swallowed error', (db) => db.query('select 1/0').catch(() => {})],
    ['a ROLLBACK of its own', (db) => db.query('rollback')],
  ])('does not resolve after %s', async (_, use) => {
    await expect(poolOn().transaction(use)).rejects.toThrow(TransactionRolledBackError);
  });
});
