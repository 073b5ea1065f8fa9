import { closeSync, openSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { sqliteAdapter } from '../../../src/adapters/sqlite/index.js';
import { runAsOwner } from '../../../src/index.js';
import { one, sqliteDrivers } from '../databases/sqlite.js';
import { borrow, ENDED, eventually, failureOf, poolOf, useDatabase } from '../support.js';

/** More rows than libsql reads ahead. */
const FILL = `insert into items with recursive n (i) as (values (1) union all select i + 1 from n where i < 500)
  select i from n`;
const count = (db) => one(db, 'select count(*) from items');

function suite({ name, Database, add, read, idOf }) {
  const server = useDatabase(sqliteDrivers.find((each) => each.name === name));
  const writeFromOutside = () => server.outside.exec(`insert into items values ('outside')`);

  describe('what a borrower leaves', () => {
    it.each([
      ['an iterator half read', (db) => db.prepare('select * from items').iterate().next()],
      ['an iterator never read', (db) => db.prepare('select * from items').iterate()],
      ['a query given to run', (db) => db.prepare('select * from items').run()],
      ['a savepoint', (db) => db.exec('savepoint left_open; delete from items')],
      [
        'a transaction and an iterator',
        (db) => (db.exec('begin immediate'), db.prepare('select * from items').iterate()),
      ],
    ])('lets go of the lock of %s', async (_, leave) => {
      server.outside.exec(FILL);
      const pool = poolOf(server.adapter());
      const id = await borrow(pool, (db) => (leave(db), idOf(db)));
      await borrow(pool, (db) => add(db, 'next'));
      writeFromOutside();
      expect([count(server.outside), await borrow(pool, idOf)]).toEqual([502, id]);
    });

    it('runs a write that gives rows once, and commits it', async () => {
      const pool = poolOf(server.adapter());
      await borrow(pool, (db) => {
        db.prepare(`update items set name = 'twice' returning name`).run();
        db.prepare(`insert into items values ('once') returning name`).run();
      });
      await borrow(pool, idOf);
      expect(server.stored()).toEqual(['once']);
    });

    it('needs no cleaning after an iterator that was read to its end', async () => {
      const pool = poolOf(server.adapter());
      expect(await borrow(pool, (db) => [...db.prepare('select 1 as n').iterate()])).toEqual([{ n: 1 }]);
      expect(pool.connections().map(({ state }) => state)).toEqual(['idle']);
    });

    it('replaces a database that was closed, and lets go of its lock', async () => {
      const pool = poolOf(server.adapter());
      await borrow(pool, async (db) => (db.exec('begin'), await add(db, 'abandoned'), db.close()));
      writeFromOutside();
      expect(await borrow(pool, read)).toEqual(['outside']);
    });

    it('lets go of every lock when a lease is discarded', async () => {
      server.outside.exec(FILL);
      const pool = poolOf(server.adapter());
      const lease = await pool.checkout();
      const db = lease.connection;
      db.exec('begin immediate');
      db.prepare('select * from items').iterate().next();
      lease.discard();
      await pool.close();
      expect(writeFromOutside).not.toThrow();
    });

    it('retires a connection whose file has been overwritten', async () => {
      const file = join(server.folder, 'damaged.db');
      const pool = poolOf(sqliteAdapter(() => new Database(file)));
      await borrow(pool, (db) => db.exec('create table items (name)'));
      const descriptor = openSync(file, 'r+');
      writeSync(descriptor, 'x'.repeat(100));
      closeSync(descriptor);
      await expect(borrow(pool, read)).rejects.toThrow(/not a database/);
      await eventually(() => expect(pool.stat().connections).toBe(0));
    });
  });

  describe('after the lease', () => {
    it('refuses statements and iterators, and leaves rows usable', async () => {
      const { insert, iterator, rows } = await borrow(poolOf(server.adapter()), (db) => ({
        insert: db.prepare(`insert into items values ('late')`),
        rows: db.prepare('select 1 as n').all(),
        iterator: db.prepare('select 1').iterate(),
      }));
      expect(await failureOf(() => insert.run())).toMatchObject(ENDED);
      expect(await failureOf(() => iterator.next())).toMatchObject(ENDED);
      expect(structuredClone(rows)).toEqual([{ n: 1 }]);
    });

    if (name !== 'node:sqlite') {
      it("refuses the driver's transaction functions, and never takes one for a callback", async () => {
        const work = vi.fn();
        const [db, transaction] = await borrow(poolOf(server.adapter()), (db) => [db, db.transaction(work)]);
        for (const call of [transaction, () => transaction.immediate(), () => db.transaction(work)]) {
          expect(await failureOf(call)).toMatchObject(ENDED);
        }
        expect(work).not.toHaveBeenCalled();
      });

      it('can still be asked whether it is in a transaction, once the database is closed', async () => {
        const pool = poolOf(server.adapter());
        const stale = await borrow(pool, (db) => db);
        await pool.close();
        expect([stale.inTransaction, stale instanceof Database]).toEqual([false, true]);
      });
    }

    if (name !== 'libsql') {
      it('keeps a function that onConnect defined', async () => {
        const pool = poolOf(server.adapter(), { onConnect: (db) => db.function('twice', (n) => n * 2) });
        expect(await borrow(pool, (db) => one(db, 'select twice(21)'))).toBe(42);
      });
    }

    if (name === 'better-sqlite3') {
      it('lends no connection while its backup is running', async () => {
        const pool = poolOf(server.adapter());
        let isOver = false;
        const settle = () => (isOver = true);
        await borrow(pool, (db) => void db.backup(join(server.folder, 'copy.db')).then(settle, settle));
        expect(pool.stat().idle).toBe(0);
        await eventually(() => expect([isOver, pool.stat().busy]).toEqual([true, 0]));
      });
    }
  });

  describe('transactions on one file', () => {
    const hold = (pool, options?) => {
      const holder = {};
      holder.begun = new Promise((begun) => {
        const work = async (db) => (await read(db), begun(), new Promise((end) => (holder.end = end)));
        holder.done = pool.transaction(work, options);
      });
      return holder;
    };

    it('take turns in order, across pools, without blocking the thread', async () => {
      const holder = hold(poolOf(server.adapter()), { readOnly: true });
      await holder.begun;
      const pool = poolOf(server.adapter(), { size: 3, minSize: 3 });
      await pool.ready();
      const order = [];
      const writers = ['a', 'b', 'c'].map((item) =>
        pool.transaction((db) => (order.push(item), add(db, item))),
      );
      await new Promise(setImmediate);
      expect(order).toEqual([]);
      holder.end();
      await Promise.all([holder.done, ...writers]);
      expect(order).toEqual(['a', 'b', 'c']);
    });

    it('let a reader run beside a writer under a write-ahead log', async () => {
      const file = join(server.folder, 'wal.db');
      const onConnect = (db) => db.exec('pragma journal_mode = wal; create table if not exists items (name)');
      const pool = poolOf(
        sqliteAdapter(() => new Database(file)),
        { size: 2, minSize: 2, onConnect },
      );
      await pool.ready();
      const writer = hold(pool);
      await writer.begun;
      expect(await pool.transaction(read, { readOnly: true })).toEqual([]);
      writer.end();
      await writer.done;
    });

    it('pass the turn on when its holder is aborted', async () => {
      const pool = poolOf(server.adapter(), { size: 2 });
      const controller = new AbortController();
      const holder = await new Promise((resolve) => {
        const work = () => (resolve(hold(pool)), new Promise(() => {}));
        runAsOwner(work, { signal: controller.signal }).catch(() => {});
      });
      holder.done.catch(() => {});
      await holder.begun;
      const next = pool.transaction((db) => add(db, 'next'));
      controller.abort();
      await next;
      expect(server.stored()).toEqual(['next']);
    });

    it('give up waiting for a turn, and say why', async () => {
      const holder = hold(poolOf(server.adapter()));
      await holder.begun;
      const pool = poolOf(server.adapter());
      await pool.ready();
      vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
      onTestFinished(() => vi.useRealTimers());
      const waiting = failureOf(() => pool.transaction(read));
      await new Promise(setImmediate);
      await vi.advanceTimersByTimeAsync(5000);
      vi.useRealTimers();
      expect((await waiting).message).toMatch(/one at a time/);
      holder.end();
      expect(await pool.transaction(read)).toEqual([]);
    });

    it('reject when the commit fails, and leave no transaction open', async () => {
      const pool = poolOf(sqliteAdapter(() => new Database(':memory:')));
      await pool.withConnection(async (db) => {
        db.exec(`pragma foreign_keys = on; create table owners (id integer primary key);
          create table items (name references owners deferrable initially deferred)`);
        await expect(pool.transaction(() => add(db, 'orphan'))).rejects.toThrow(/FOREIGN KEY/);
        expect(await pool.transaction(read)).toEqual([]);
      });
    });
  });

  describe('in memory', () => {
    const memoryPool = (config, options?) =>
      poolOf(
        sqliteAdapter(() => new Database(':memory:'), options),
        { size: 5, ...config },
      );
    const create = (db) => db.exec('create table if not exists items (name)');

    it('stays one database for borrowers that come at once', async () => {
      const pool = memoryPool({ minSize: 3, onConnect: create });
      await Promise.all([...'abcdefgh'].map((item) => pool.transaction((db) => add(db, item))));
      expect(await borrow(pool, count)).toBe(8);
      expect(pool.stat().connections).toBe(1);
    });

    it('outlives idling, age, uses, recycling and a dirty return', async () => {
      const pool = memoryPool({ idleTimeoutMs: 1, maxAgeMs: 1, maxUses: 1 });
      await borrow(pool, (db) => (create(db), add(db, 'kept')));
      await borrow(pool, (db) => (db.exec('begin'), add(db, 'abandoned')));
      await new Promise((resolve) => setTimeout(resolve, 5));
      for (const step of ['flush', 'flushAll', 'retireOldConnections', 'recycle']) await pool[step]();
      expect(await borrow(pool, read)).toEqual(['kept']);
    });

    it('keeps its data, and what onConnect did, when resetSession wipes the session', async () => {
      const onConnect = (db) =>
        db.exec('create table items (name); create temp table own (a); pragma foreign_keys = 1');
      const pool = memoryPool({ onConnect }, { resetSession: true });
      await borrow(pool, (db) =>
        db.exec(`insert into items values ('kept'); create temp table "odd ""name" (a); attach ':memory:' as extra;
          pragma foreign_keys = 0; pragma query_only = 1`),
      );
      const look = (db) =>
        [
          'select group_concat(name) from items',
          'select group_concat(name) from sqlite_temp_master',
          `select count(*) from pragma_database_list where name = 'extra'`,
          'pragma foreign_keys',
          'pragma query_only',
        ].map((sql) => one(db, sql));
      expect(await borrow(pool, look)).toEqual(['kept', 'own', 0, 1, 0]);
    });
  });

  it('refuses a function that gives the same database twice', async () => {
    const shared = new Database(server.file);
    const adapter = sqliteAdapter(() => shared);
    await poolOf(adapter).ready();
    await expect(poolOf(adapter).ready()).rejects.toThrow(/same database twice/);
  });

  it('calls a file that cannot be opened permanent', async () => {
    const adapter = sqliteAdapter(() => new Database(join(server.folder, 'no-such-folder', 'app.db')));
    expect(adapter.isPermanent(await failureOf(() => poolOf(adapter).ready()))).toBe(true);
  });
}

for (const kind of sqliteDrivers) {
  describe.runIf(kind.Database)(`sqliteAdapter with ${kind.name}`, () => suite(kind));
}

describe('sqliteAdapter', () => {
  it('refuses a path in place of a function, and shows the fix', () => {
    expect(() => sqliteAdapter('app.db')).toThrow(/\(\) => new Database/);
  });

  it('refuses a function that gives no database', async () => {
    await expect(poolOf(sqliteAdapter(() => {})).ready()).rejects.toThrow(
      /must give a database.*not undefined/,
    );
  });

  it.each([
    ['tells no transaction', (db) => Object.create(db, { inTransaction: { value: false } })],
    [
      'is not known for one whose iterators cannot be ended',
      (db) => ({ exec: db.exec.bind(db), prepare: db.prepare.bind(db), close: db.close.bind(db) }),
    ],
    ['has lost a method', (db) => Object.assign(db, { interrupt: undefined })],
  ])('refuses a driver that %s, and names its version', async (_, change) => {
    const adapter = sqliteAdapter(() => change(new sqliteDrivers[0].Database(':memory:')));
    const message = expect.stringMatching(/could reach the next.*libsql \d+\.\d+/);
    await expect(poolOf(adapter).ready()).rejects.toMatchObject({ name: 'ConfigError', message });
  });

  it('refuses an asynchronous driver', async () => {
    const { default: Database } = await import('libsql/promise');
    await expect(poolOf(sqliteAdapter(() => new Database(':memory:'))).ready()).rejects.toThrow(
      /asynchronous/,
    );
  });
});
