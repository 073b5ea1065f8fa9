import { describe, expect, it, onTestFinished } from 'vitest';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { isKeptAfter, next, poolOn, server, until, useServer, valueOf } from './setup.js';

useServer('create table notes (text text)', 'create role tenant');

describe('a channel', () => {
  const channels = 'select array(select pg_listening_channels())::text[]';

  it.each(['listen news', "do $$ begin execute 'LISTEN news'; end $$"])(
    'is left at checkin after %s',
    async (text) => {
      const pool = poolOn();
      expect(await isKeptAfter(pool, (db) => db.query(text))).toBe(true);
      expect(await next(pool, channels)).toEqual([]);
    },
  );

  it('is heard for as long as the lease lasts', async () => {
    await poolOn().withConnection(async (db) => {
      const heard = new Promise((resolve) => db.on('notification', resolve));
      await db.query('listen news');
      await server.query("notify news, 'hello'");
      expect(await heard).toMatchObject({ channel: 'news', payload: 'hello' });
    });
  });

  it.each(['select 1', 'begin', 'listen other', 'unlisten *', 'discard all'])(
    'that onConnect listens to is the only one after %s',
    async (text) => {
      const pool = poolOn(undefined, { onConnect: (db) => db.query('listen own') });
      await pool.withConnection((db) => db.query(text));
      expect(await next(pool, channels)).toEqual(['own']);
    },
  );
});

describe('a read-only error', () => {
  const refusedWrite = (db) =>
    expect(db.query("insert into notes values ('x')")).rejects.toMatchObject({ code: '25006' });

  it('retires the connection when the server has been demoted', async () => {
    const setReadOnly = async (value) => {
      await server.query(`alter system set default_transaction_read_only = ${value}`);
      await server.query('select pg_reload_conf()');
      await until(async () =>
        expect(await server.query('show transaction_read_only')).toEqual([{ transaction_read_only: value }]),
      );
    };
    onTestFinished(() => setReadOnly('off'));
    const use = async (db) => {
      await setReadOnly('on');
      await until(async () => expect(await valueOf(db, 'show transaction_read_only')).toBe('on'));
      await db.query('begin');
      await refusedWrite(db);
      await db.query('rollback');
    };
    expect(await isKeptAfter(poolOn(), use)).toBe(false);
  });

  it.each(['rollback', undefined])(
    "keeps it in the borrower's own read-only transaction (then: %s)",
    async (end) => {
      const use = async (db) => {
        await db.query('begin read only');
        await refusedWrite(db);
        if (end) await db.query(end);
      };
      expect(await isKeptAfter(poolOn(), use)).toBe(true);
    },
  );
});

describe('a session', () => {
  const tenancy =
    "set app.tenant = 'a'; create temp table scratch (); select pg_advisory_lock(7); set role tenant";
  const traces = `select json_build_array(current_setting('app.tenant', true), current_user,
    to_regclass('pg_temp.scratch') is not null,
    exists(select from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()))`;
  const wiping = () => pgAdapter(server.url, { resetSession: true });

  it('outlives its lease by default, even a dirty one', async () => {
    const pool = poolOn();
    await pool.withConnection(async (db) => [await db.query(tenancy), await db.query('begin')]);
    expect(await next(pool, traces)).toEqual(['a', 'tenant', true, true]);
  });

  it('is wiped by resetSession, on the same connection', async () => {
    const pool = poolOn(wiping());
    expect(await isKeptAfter(pool, async (db) => [await db.query(tenancy), await db.query('begin')])).toBe(
      true,
    );
    expect(await next(pool, traces)).toEqual(['', 'postgres', false, false]);
  });

  it.each([false, true])(
    'has what onConnect set up after a reset (resetSession: %s)',
    async (resetSession) => {
      const onConnect = (db) => db.query("set search_path = 'shop'");
      const pool = poolOn(pgAdapter(server.url, { resetSession }), { onConnect });
      expect(await isKeptAfter(pool, (db) => db.query("begin; set search_path = 'other'"))).toBe(true);
      expect(await next(pool, 'show search_path')).toBe('shop');
    },
  );

  it('prepares a named query again after a wipe', async () => {
    const pool = poolOn(wiping());
    for (const value of [1, 2]) {
      expect(await next(pool, { name: 'echo', text: 'select $1::int', values: [value] })).toBe(value);
    }
  });
});

describe('a client that is removed from the pool', () => {
  it("has none of the adapter's wrappers left, and works", async () => {
    const pool = poolOn(pgAdapter(server.url, { resetSession: 'auto' }));
    const client = await pool.remove(await pool.checkout());
    onTestFinished(() => client.end());
    expect(Object.values(client.connection).filter((value) => typeof value === 'function')).toEqual([]);
    expect(client.connection.listenerCount('readyForQuery')).toBe(1);
    expect(await valueOf(client, 'select $1::int', [1])).toBe(1);
  });
});
