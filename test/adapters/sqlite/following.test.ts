import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { sqliteAdapter } from '../../../src/adapters/sqlite/index.js';
import { guarded, READ_ONLY } from '../conformance/preventing-writes.js';
import { one, sqliteDrivers } from '../databases/sqlite.js';
import { borrow, ENDED, failureOf, poolOf, ROLLED_BACK, statesOf, useDatabase } from '../support.js';

const MANY =
  'with recursive n (i) as (values (1) union all select i + 1 from n where i < 500) select * from n';
const INSERT = `insert into items values ('a')`;

describe.each(sqliteDrivers.filter(({ Database }) => Database))('what is run on $name', (kind) => {
  const { name, Database, add, idOf } = kind;
  const server = useDatabase(kind);
  const isBetter = name === 'better-sqlite3';
  const hasHelpers = name !== 'node:sqlite';
  const keeping = (keep, config?, options?) =>
    poolOf(server.adapter(options), { onConnect: (db) => void Object.assign(db, keep(db)), ...config });

  /** A pool whose driver's database and reports can be seen. */
  function watched(config?, adapter = server.adapter()) {
    const seen = { reports: [] };
    const report = (outcome) => seen.reports.push(outcome);
    const connect = async (link) => (seen.db = await adapter.connect({ ...link, report }));
    return Object.assign(seen, {
      pool: poolOf({ ...adapter, connect }, config),
      activity: () => adapter.activity(seen.db),
    });
  }

  describe('leaves nothing to clean', () => {
    it.each([
      ['a write by run', (db) => db.prepare(INSERT).run()],
      ['a read by get', (db) => db.prepare(MANY).get()],
      ['a read by all', (db) => db.prepare(MANY).all()],
      ['a write that fails', (db) => failureOf(() => db.prepare(`${INSERT}, ('a')`).run())],
      ...(name === 'libsql'
        ? []
        : [
            ['a read by run', (db) => db.prepare(MANY).run()],
            ['an iterator that was ended', (db) => db.prepare(MANY).iterate().return()],
            [
              'an iterator that fails',
              (db) => failureOf(() => db.prepare(`select json('{')`).iterate().next()),
            ],
          ]),
    ])('after %s', async (_, use) => {
      const pool = poolOf(server.adapter());
      await borrow(pool, use);
      expect(statesOf(pool)).toEqual(['idle']);
    });

    it.each([
      ['an open iterator', (db) => db.prepare(MANY).iterate().next()],
      [
        'a COMMIT that met a lock',
        async (db) => {
          server.outside.exec('begin; select * from items');
          db.exec(`begin; ${INSERT}`);
          await failureOf(() => db.prepare('commit').run());
          server.outside.exec('commit');
        },
      ],
    ])('once %s has been cleaned, and keeps the settings', async (_, leave) => {
      const pool = poolOf(server.adapter(undefined, 'pragma busy_timeout = 3'));
      await borrow(pool, leave);
      expect(await borrow(pool, (db) => one(db, 'pragma busy_timeout'))).toBe(3);
      expect(statesOf(pool)).toEqual(['idle']);
    });

    it('after an error that would be fatal to a file, in memory', async () => {
      const pool = poolOf(sqliteAdapter(() => new Database(':memory:')));
      await borrow(pool, (db) => {
        db.exec(`create table items (name);
          create trigger fails before insert on items begin select raise(abort, 'disk I/O error'); end`);
        expect(() => db.exec(INSERT)).toThrow('disk I/O error');
      });
      expect(statesOf(pool)).toEqual(['idle']);
    });
  });

  describe('is shown', () => {
    it('as the last statement to start, with when it ended', async () => {
      const { pool, activity } = watched();
      await borrow(pool, async (db) => {
        const iterator = db.prepare(MANY).iterate();
        for (const run of [() => one(db, 'select 2'), () => failureOf(() => one(db, `select json('{')`))]) {
          const before = performance.now();
          await run();
          expect(activity().since).toBeGreaterThanOrEqual(before);
        }
        iterator.next();
        iterator.return?.();
        expect(activity()).toMatchObject({
          statement: `select json('{')`,
          dialect: 'sqlite',
          running: false,
        });
        db.exec('');
        expect(activity().statement).toBe(undefined);
        db.close();
        expect(activity().inTransaction).toBe(false);
      });
    });

    it("but not if it is a hook's", async () => {
      const { pool, activity } = watched({ onConnect: (db) => db.exec('select 1') });
      await pool.ready();
      expect(activity().statement).toBe(undefined);
    });

    it.runIf(hasHelpers)('with the word PRAGMA if pragma() ran it', async () => {
      const { pool, activity } = watched();
      await borrow(pool, (db) => db.pragma('user_version'));
      expect(activity().statement).toBe('PRAGMA user_version');
    });
  });

  describe('is reported', () => {
    it('once for a COMMIT that an iterator runs', async () => {
      const { pool, reports } = watched();
      await borrow(pool, (db) => {
        db.exec('begin');
        const iterator = db.prepare(isBetter ? 'select 1' : 'commit').iterate();
        expect(reports).toEqual([]);
        iterator.next();
        iterator.return?.();
        if (isBetter) db.exec('commit');
      });
      expect(reports).toEqual(['committed']);
    });

    it("for the pool's COMMIT that fails", async () => {
      const { pool, reports } = watched({}, server.adapter(undefined, 'pragma busy_timeout = 0'));
      await pool.ready();
      server.outside.exec('begin; select * from items');
      onTestFinished(() => void server.outside.exec('commit'));
      await expect(pool.transaction((db) => add(db, 'a'))).rejects.toThrow(/locked/);
      expect(reports).toEqual(['failed', 'rolled-back']);
    });

    it('no longer once the database has been handed over', async () => {
      const { pool, reports } = watched({ onConnect: (db) => void (db.insert = db.prepare(INSERT)) });
      const db = await pool.remove(await pool.checkout());
      db.insert.run();
      expect(() => db.insert.run()).toThrow(/UNIQUE/);
      db.close();
      expect(reports).toEqual([]);
    });
  });

  it("goes through the opener's own exec, which is given back with the database", async () => {
    const exec = vi.fn(Database.prototype.exec);
    const pool = poolOf(sqliteAdapter(() => Object.assign(new Database(server.file), { exec })));
    const work = (db) => (kind.loseTransaction(db), db.exec(INSERT));
    await expect(pool.transaction(work)).rejects.toMatchObject(ROLLED_BACK);
    expect(exec).toHaveBeenCalledWith(INSERT);
    const db = await pool.remove(await pool.checkout());
    expect([db.exec === exec, Object.hasOwn(db, 'prepare'), server.stored()]).toEqual([true, false, []]);
    db.close();
  });

  it('may go through an exec that onConnect put in place', async () => {
    const sent = [];
    const pool = keeping(({ exec }) => ({ exec: (sql) => (sent.push(sql), exec(sql)) }));
    await borrow(pool, (db) => void db.exec(INSERT));
    expect([sent.at(-1), server.stored()]).toEqual([INSERT, ['a']]);
  });

  it('gains no method that the driver lacks, and fails as the driver does', async () => {
    await borrow(poolOf(server.adapter(), { replica: true }), async (db) => {
      for (const method of ['pragma', 'transaction', 'createTagStore'])
        expect(method in db).toBe(method in server.outside);
      const [iterator, own] = [db, server.outside].map((each) => each.prepare('select 1').iterate());
      expect(typeof iterator.return).toBe(typeof own.return);
      expect([...iterator]).toEqual([...own]);
      const errors = await Promise.all([db, server.outside].map((each) => failureOf(() => each.exec(1))));
      expect(errors[0].message).toBe(errors[1].message);
    });
  });

  describe('where writes are prevented', () => {
    it('may prepare and describe a write, and pass its text to a kept object', async () => {
      const pool = keeping(() => ({ log: { exec: (text) => text } }), { replica: true });
      await borrow(pool, (db) => {
        expect(db.prepare(`${INSERT} returning name`).columns()).toMatchObject([{ name: 'name' }]);
        expect(db.log.exec(INSERT)).toBe(INSERT);
      });
    });

    it('may read by a kept function, and not write by a kept statement of the opener', async () => {
      const open = () => {
        const db = new Database(server.file);
        const count = db.prepare('select count(*) as n from items');
        const insert = (db.insert = db.prepare(INSERT));
        return Object.assign(db, {
          count,
          look: () => (db.exec('select 1'), count.get().n),
          add: () => insert.run(),
        });
      };
      await borrow(poolOf(sqliteAdapter(open), { replica: true }), async (db) => {
        expect(db.look()).toBe(0);
        expect(await failureOf(() => db.add())).toMatchObject(READ_ONLY);
      });
    });

    it('may read the rest of the rows of a write that began before', async () => {
      const pool = keeping((db) => {
        let iterator;
        return {
          start: () => void (iterator = db.prepare(`${INSERT}, ('b') returning name`).iterate()).next(),
          rest: () => [...iterator].length,
        };
      });
      await pool.withConnection(async (db) => {
        db.start();
        expect(await guarded(pool)(() => db.rest())).toBe(1);
      });
    });

    it("may have a kept function write to another pool's database", async () => {
      let insert;
      await keeping((db) => void (insert = db.prepare(INSERT))).ready();
      await borrow(
        keeping(() => ({ audit: () => void insert.run() }), { replica: true }),
        (db) => db.audit(),
      );
      expect(server.stored()).toEqual(['a']);
    });
  });

  describe('among what onConnect keeps', () => {
    it('is found five keys deep, beside others and in spite of cycles', async () => {
      const pool = keeping((db) => {
        const d = { first: db.prepare(INSERT), second: () => 1, none: null };
        const a = { b: { c: { d } } };
        a.self = a;
        return { a, shared: { statement: d.first } };
      });
      const kept = await borrow(pool, (db) => [db.a.b.c.d, db.shared]);
      for (const late of [() => kept[0].first.run(), () => kept[0].second(), () => kept[1].statement.run()])
        expect(await failureOf(late)).toMatchObject(ENDED);
    });

    it('leaves plain data plain, however deep or shared, and runs no getter', async () => {
      const get = vi.fn();
      const shared = { n: 1, none: null, bytes: new Uint8Array(1) };
      let chain = {};
      for (let depth = 0; depth < 50_000; depth++) chain = { chain };
      const lazy = Object.defineProperty({}, 'value', { get, enumerable: true });
      const data = { one: shared, other: { shared }, all: [1] };
      const pool = keeping(() => ({ data, chain, lazy }));
      expect(structuredClone(await borrow(pool, (db) => db.data))).toEqual(data);
      expect(get).not.toHaveBeenCalled();
    });

    it.each(['resolve', 'reject'])('holds the connection back until a promise can %s', async (end) => {
      const settle = {};
      const work = new Promise((resolve, reject) => Object.assign(settle, { resolve, reject }));
      const pool = keeping(() => ({ work: () => work }));
      const id = await borrow(pool, (db) => (db.work().catch(() => {}), idOf(db)));
      expect(statesOf(pool)).not.toEqual(['idle']);
      settle[end]();
      expect(await borrow(pool, idOf)).toBe(id);
    });

    it.runIf(name === 'libsql')('gives the connection up if a promise never settles', async () => {
      const pool = keeping(() => ({ work: () => new Promise(() => {}) }));
      const id = await borrow(pool, (db) => (db.work(), idOf(db)));
      expect(await borrow(pool, idOf)).not.toBe(id);
    });

    it("ends no transaction by a close that is not the database's", async () => {
      const pool = keeping(() => ({ cursor: { close() {} } }));
      await pool.transaction((db) => (db.exec(INSERT), db.cursor.close()));
      expect(server.stored()).toEqual(['a']);
    });
  });

  describe("under 'auto'", () => {
    const OWN_TABLE = 'create temp table own (a)';
    async function isKeptAfter(use, setUp = 'select 1') {
      const keep = (db) => (db.exec(setUp), { tools: { noop() {} } });
      const pool = keeping(keep, {}, { resetSession: 'auto' });
      const id = await borrow(pool, async (db) => {
        const id = idOf(db);
        await use(db);
        return id;
      });
      return (await borrow(pool, idOf)) === id;
    }

    it.each([
      ['a read beside a temporary table', (db) => db.exec('select * from own'), OWN_TABLE],
      ['a write that is only prepared', (db) => db.prepare('insert into own values (1)'), OWN_TABLE],
      ['a write beside a temporary view', (db) => db.exec(INSERT), 'create temp view own as select 1'],
      [
        'a look at the temporary schema',
        (db) => db.exec('select * from sqlite_temp_master; drop table if exists a'),
      ],
      ["a kept object's method", (db) => db.tools.noop()],
      ...(hasHelpers
        ? [
            ['pragma() that reads', (db) => db.pragma('user_version')],
            ['a transaction function', (db) => db.transaction(() => {})()],
          ]
        : [['location()', (db) => db.location?.()]]),
      ...(isBetter
        ? [
            ['serialize()', (db) => db.serialize()],
            ['backup()', (db) => db.backup(join(server.folder, 'copy.db'))],
          ]
        : []),
    ])('keeps the connection after %s', async (_, use, setUp?) => {
      expect(await isKeptAfter(use, setUp)).toBe(true);
    });

    it.each([
      ['a pragma that is only prepared', (db) => db.prepare('pragma foreign_keys = 0')],
      ['a change and then a harmless write', (db) => (db.exec('pragma cache_size = 5'), db.exec(INSERT))],
      ['a temporary table by a statement', (db) => db.prepare(OWN_TABLE).run()],
      [
        'another attachment in place of its own',
        (db) => db.exec(`detach own; attach '' as other`),
        `attach '' as own`,
      ],
    ])('replaces it after %s', async (_, use, setUp?) => {
      expect(await isKeptAfter(use, setUp)).toBe(false);
    });

    it.runIf(isBetter)('replaces it if the schema could not be looked at', async () => {
      const keep = (db) => void db.function('change', () => void db.exec(OWN_TABLE));
      const pool = keeping(keep, {}, { resetSession: 'auto' });
      const id = await borrow(
        pool,
        (db) => (expect(() => one(db, 'select change()')).toThrow(/busy/), idOf(db)),
      );
      expect(await borrow(pool, idOf)).not.toBe(id);
    });
  });

  describe('after the lease', () => {
    it('throws at once, and only backup rejects', async () => {
      const db = await borrow(poolOf(server.adapter()), (db) => db);
      expect(() => db.exec('select 1', () => {})).toThrow(expect.objectContaining(ENDED));
      if (isBetter) await expect(db.backup(join(server.folder, 'late.db'))).rejects.toMatchObject(ENDED);
    });
  });

  it.runIf(isBetter)('says why an iterator was cut short, and lets it be ended', async () => {
    const pool = poolOf(server.adapter());
    await pool.withConnection(async () => {
      const iterator = await pool.transaction((db) => db.prepare(MANY).iterate());
      expect(() => iterator.next()).toThrow(
        'This iterator was ended with its transaction, which could not end while it was open. Read its rows ' +
          'before the transaction ends, or use all().',
      );
      expect(iterator.return().done).toBe(true);
    });
  });
});
