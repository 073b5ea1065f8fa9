import { EventEmitter, once } from 'node:events';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { LeaseEndedError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import {
  isKeptAfter,
  next,
  note,
  open,
  poolOn,
  series,
  server,
  tapWrites,
  until,
  useServer,
  valueOf,
} from './speed/setup.js';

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

describe('a named query', () => {
  const echo = { name: 'echo', text: 'select $1::int', values: [1] };

  it('is parsed once, with nothing closed, though an unnamed query fails in between', () =>
    poolOn().withConnection(async (db) => {
      const writes = tapWrites(db);
      await db.query(echo);
      await expect(db.query('select count(*) from notes for update')).rejects.toMatchObject({
        code: '0A000',
      });
      await db.query(echo);
      expect(writes).toEqual(['PBDES', 'Q', 'BDES']);
    }));

  it('that the server could not parse is still known by its name', () =>
    poolOn().withConnection(async (db) => {
      await expect(db.query({ name: 'late', text: 'table late' })).rejects.toMatchObject({ code: '42P01' });
      await db.query('create temp table late as select 7');
      expect(await valueOf(db, { name: 'late' })).toBe(7);
    }));

  it('may be empty', () =>
    poolOn().withConnection(async (db) => {
      expect(await db.query({ name: 'empty', text: '' })).toMatchObject({ command: null, rows: [] });
    }));
});

describe('a view', () => {
  it('takes no other call for a query, where writes are prevented or under a pin', async () => {
    const [replica, pinned] = [poolOn(undefined, { replica: true }), poolOn()];
    await pinned.pin();
    for (const pool of [replica, pinned]) {
      const heard = vi.fn();
      await pool.withConnection((db) =>
        ['update', 'commit'].forEach((name) => db.on(name, heard).emit(name)),
      );
      expect(heard).toHaveBeenCalledTimes(2);
    }
  });

  it("lets through the calls to an emitter that onConnect has put on the client, until the lease's end", async () => {
    const onConnect = (db) =>
      void (db.plugin = Object.assign(new EventEmitter(), { query: ({ name }) => name }));
    const pool = poolOn(undefined, { replica: true, onConnect });
    const kept = await pool.transaction(({ plugin }) => {
      expect(plugin.query({ name: 'own' })).toBe('own');
      return { plugin };
    });
    expect(() => kept.plugin.query({ name: 'own' })).toThrow(LeaseEndedError);
  });

  it('rejects a query with no arguments once its lease has ended', async () => {
    const { db } = await poolOn().withConnection((db) => ({ db }));
    await expect(db.query()).rejects.toThrow(LeaseEndedError);
  });
});

describe('a query behind a cursor', () => {
  const impatiently = (work, pool = poolOn()) =>
    pool.withConnection((db) => ((pool.checkoutTimeoutMs = 50), work(db)));

  it('is refused if nobody reads on', () =>
    impatiently(async (db) => {
      const cursor = db.query(new Cursor(series(2)));
      await cursor.read(1);
      await expect(db.query('select')).rejects.toThrow('This call was not sent');
      expect(await cursor.read(9)).toEqual([{ n: 2 }]);
    }));

  it('waits if the cursor has yet to get its turn', () =>
    impatiently(async (db) => {
      void db.query('select pg_sleep(0.15)');
      const rows = db.query(new Cursor(series(1))).read(9);
      expect(await Promise.all([rows, valueOf(db, 'select 7')])).toEqual([[{ n: 1 }], 7]);
    }));
});

describe("a client that has joined the drop-in's transaction", () => {
  it("has its own cursor cut short at its release, and not another's", async () => {
    const pool = open({ max: 1 });
    await pool.transaction(async () => {
      const [early, other, reader] = [await pool.connect(), await pool.connect(), await pool.connect()];
      for (const client of [early, other]) await once(client.query(new pg.Query('select')), 'end');
      early.release();
      const cursor = reader.query(new Cursor(series(9)));
      await cursor.read(1);
      other.release();
      expect(await cursor.read(1)).toEqual([{ n: 2 }]);
      reader.release();
      expect(await valueOf(pool, 'select 7')).toBe(7);
      await expect(cursor.read(1)).rejects.toThrow(LeaseEndedError);
    });
  });

  it("may roll back to a savepoint of its own past another's read, but not past a write", async () => {
    const pool = open({ max: 1 });
    const rollBackPast = (use) =>
      pool.transaction(async () => {
        const client = await pool.connect();
        await client.query('savepoint own');
        await use(pool);
        await client.query('rollback to own').finally(client.release);
        return 'committed';
      });
    expect(await rollBackPast((db) => db.query('select $$; delete from notes$$'))).toBe('committed');
    await expect(rollBackPast((db) => note(db, 'undone'))).rejects.toThrow("undid another borrower's write");
  });
});
