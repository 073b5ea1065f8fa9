import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { sqliteAdapter } from '../../../src/adapters/sqlite/index.js';
import { one, sqliteDrivers } from '../databases/sqlite.js';
import { borrow, failureOf, poolOf, statesOf, takeFrom, useDatabase } from '../support.js';

const INSERT = `insert into items values ('refused') returning name`;

function suite(kind) {
  const { name, Database, add, read } = kind;
  const server = useDatabase(kind);
  const impatientPool = () =>
    poolOf(server.adapter(), { onConnect: (db) => (db.exec('pragma busy_timeout = 0'), read(db)) });
  const memoryPool = (options?, config?) =>
    poolOf(
      sqliteAdapter(() => new Database(':memory:'), options),
      config,
    );

  it("refuses queryTimeoutMs, and warns once of the pool's", async () => {
    expect(() => server.adapter({ queryTimeoutMs: 100 })).toThrow(/leave queryTimeoutMs out/);
    const warning = vi.spyOn(process, 'emitWarning').mockReturnValue();
    onTestFinished(() => warning.mockRestore());
    const config = { size: 2, minSize: 2, queryTimeoutMs: 100 };
    await poolOf(server.adapter({ queryTimeoutMs: 0 }), config).ready();
    expect(warning).not.toHaveBeenCalled();
    await poolOf(server.adapter(), config).ready();
    expect(warning.mock.calls).toMatchObject([
      [expect.stringContaining('no effect'), { code: 'LEASEHOLD_NO_QUERY_TIMEOUT' }],
    ]);
  });

  it('tells its pool of failed statements, and of how each transaction ended', async () => {
    const report = vi.fn();
    const adapter = server.adapter();
    const pool = poolOf({ ...adapter, connect: (link) => adapter.connect({ ...link, report }) });
    await borrow(pool, async (db) => {
      for (const call of ['exec', 'prepare']) await failureOf(() => db[call]('select * from missing').all());
      for (const sql of ['begin', 'commit', 'begin', 'rollback', 'begin']) db.exec(sql);
    });
    await pool.transaction(() => {});
    expect(report.mock.calls.map(([outcome]) => outcome).join()).toBe(
      'failed,failed,committed,rolled-back,rolled-back,committed',
    );
  });

  it('wipes a file by opening it again, which is no error', async () => {
    const errors = [];
    const pool = poolOf(server.adapter({ resetSession: true })).on('error', (error) => errors.push(error));
    expect(await borrow(pool, kind.idOf)).not.toBe(await borrow(pool, kind.idOf));
    expect(errors).toEqual([]);
  });

  describe('a statement that met a lock', () => {
    /** Keeps the statements, as the garbage collector would otherwise end them by chance. */
    const kept = [];
    const prepare = (db, sql) => kept[kept.push(db.prepare(sql)) - 1];
    const meetings = [
      ['run', (db) => prepare(db, INSERT).run()],
      ['get', (db) => prepare(db, INSERT).get()],
      ['all', (db) => prepare(db, INSERT).all()],
      ['an iterator', (db) => prepare(db, INSERT).iterate().next()],
      ['exec', (db) => db.exec(INSERT)],
      ['a read', (db) => prepare(db, 'select * from items').all()],
      ['a prepared BEGIN', (db) => prepare(db, 'begin immediate').run()],
      ...(name === 'node:sqlite' ? [] : [['pragma()', (db) => db.pragma('user_version = 1')]]),
    ];

    describe.each(meetings)('by %s', (_, meet) => {
      it('holds back no write of a later borrower, even if the lock outlasts the lease', async () => {
        const pool = impatientPool();
        await pool.ready();
        server.outside.exec('begin exclusive');
        const error = await failureOf(() => borrow(pool, meet));
        await borrow(pool, () => server.outside.exec('commit'));
        expect(error.message).toMatch(/locked/);
        await borrow(pool, (db) => add(db, 'next'));
        server.outside.exec(`insert into items values ('outside')`);
        expect(server.stored()).toEqual(['next', 'outside']);
      });

      it("holds back none of its own borrower's", async () => {
        await borrow(impatientPool(), async (db) => {
          server.outside.exec('begin exclusive');
          await failureOf(() => meet(db));
          server.outside.exec('commit');
          await add(db, 'own');
          expect(server.stored()).toEqual(['own']);
        });
      });
    });

    it('is not run again to end it, if it is a COMMIT', async () => {
      const pool = impatientPool();
      await borrow(pool, async (db) => {
        server.outside.exec('begin; select * from items');
        db.exec(`begin; insert into items values ('abandoned')`);
        await failureOf(() => prepare(db, 'commit').run());
        server.outside.exec('commit');
      });
      await borrow(pool, (db) => add(db, 'next'));
      server.outside.exec(`insert into items values ('outside')`);
      expect(server.stored()).toEqual(['next', 'outside']);
    });
  });

  it('lets go of an exclusive locking mode when it wipes', async () => {
    const pool = poolOf(server.adapter());
    await takeFrom(pool, (db) => (db.exec('pragma locking_mode = exclusive'), add(db, 'a')));
    await borrow(pool, read);
    expect(server.stored()).toEqual(['a']);
  });

  describe('in memory', () => {
    const CHANGES = `create table items (name); insert into items values ('kept'); create temp table scratch (a);
      pragma case_sensitive_like = 1; pragma journal_mode = off; pragma max_page_count = 9; pragma query_only = 1`;
    const look = (db) =>
      [
        'select count(*) from sqlite_temp_master',
        `select 'a' like 'A'`,
        'pragma journal_mode',
        'pragma max_page_count',
        'pragma query_only',
      ].map((sql) => one(db, sql));

    it.each([
      ['a lease that the pool took', undefined, takeFrom],
      ["a change under 'auto'", { resetSession: 'auto' }, borrow],
    ])('wipes the session and keeps the data after %s', async (_, options, lend) => {
      const pool = memoryPool(options);
      const fresh = await borrow(pool, look);
      await lend(pool, (db) => (db.exec(CHANGES), void db.defaultSafeIntegers?.(true)));
      expect(await borrow(pool, look)).toEqual(fresh);
      expect(await borrow(pool, read)).toEqual(['kept']);
    });

    it.each(
      `foreign_keys ignore_check_constraints recursive_triggers reverse_unordered_selects legacy_alter_table
        trusted_schema busy_timeout cache_size analysis_limit automatic_index cache_spill cell_size_check count_changes
        full_column_names short_column_names secure_delete`.split(/\s+/),
    )('puts %s back', async (pragma) => {
      const pool = memoryPool({ resetSession: true });
      const valueIn = (db) => one(db, `pragma ${pragma}`);
      const fresh = await borrow(pool, valueIn);
      const changed = await borrow(
        pool,
        (db) => (db.exec(`pragma ${pragma} = ${fresh ? 0 : 1}`), valueIn(db)),
      );
      expect([changed === fresh, await borrow(pool, valueIn)]).toEqual([false, fresh]);
    });

    it("drops a borrower's temporary objects and attachments, whatever their names, and keeps onConnect's", async () => {
      const onConnect = (db) => db.exec(`create temp table own (a); attach ':memory:' as own`);
      const pool = memoryPool({ resetSession: true }, { onConnect });
      const NAMES = `select group_concat(name) from (select name from sqlite_temp_master union all select name from pragma_database_list)`;
      const fresh = await borrow(pool, (db) => one(db, NAMES));
      await borrow(pool, (db) =>
        db.exec(`pragma foreign_keys = 1; create temp table "a""b" (id primary key); create temp table c (id references "a""b");
          insert into "a""b" values (1); insert into c values (1); attach ':memory:' as extra`),
      );
      expect([fresh, await borrow(pool, (db) => one(db, NAMES))]).toEqual(Array(2).fill('own,main,temp,own'));
    });

    it("costs nothing under 'auto' after a schema change or a pragma that only reads", async () => {
      const pool = memoryPool({ resetSession: 'auto' });
      await borrow(pool, (db) => db.exec('create table items (temperature); pragma foreign_keys'));
      expect(statesOf(pool)).toEqual(['idle']);
    });
  });

  describe("a file under 'auto'", () => {
    const onConnect = (db) => db.exec('create temp view own as select 1');
    const opensAfter = async (sql, config = { onConnect }) => {
      const pool = poolOf(server.adapter({ resetSession: 'auto' }), config);
      const id = await borrow(
        pool,
        async (db) => (await failureOf(() => db.exec(`${sql}; fail`)), kind.idOf(db)),
      );
      return (await borrow(pool, kind.idOf)) !== id;
    };

    it.each([
      'select 1 as temp, 2 as "attach" /* pragma a = 1 */',
      'pragma table_info(items); pragma main.index_list = items',
      'create table readings (temp); drop table readings',
    ])('stays open after %s', async (sql) => expect(await opensAfter(sql)).toBe(false));

    it.each([
      'create /* a */ temporary table scratch (a)',
      `create table 'temp'.scratch (a)`,
      'drop view own',
      `attach ':memory:' as extra`,
      'select 1; pragma cache_size(5)',
    ])('is opened again after %s', async (sql) => expect(await opensAfter(sql)).toBe(true));

    it("is opened again after a write that may be to onConnect's temporary table", async () => {
      const onConnect = (db) => db.exec('create temp table own (a)');
      expect(await opensAfter('insert into own values (1)', { onConnect })).toBe(true);
    });
  });

  if (name === 'node:sqlite') {
    const withArrays = (file, options?) =>
      sqliteAdapter(() => new Database(file, { returnArrays: true }), options);

    it("lends several of a file's connections when rows are arrays", async () => {
      const pool = poolOf(withArrays(server.file), { size: 2, checkoutTimeoutMs: 2000 });
      await borrow(pool, () => borrow(pool, () => expect(pool.stat().busy).toBe(2)));
    });

    it('wipes a database in memory, and keeps its data, when rows are arrays', async () => {
      const pool = poolOf(withArrays(':memory:', { resetSession: true }));
      await borrow(pool, (db) =>
        db.exec(`create table items as select 'kept'; create temp table scratch (a)`),
      );
      const look = (db) => [
        one(db, 'select * from items'),
        one(db, 'select count(*) from sqlite_temp_master'),
      ];
      expect(await borrow(pool, look)).toEqual(['kept', 0]);
    });
  }

  if (name !== 'libsql') {
    it('calls a function that was defined through the proxy with its own arguments', async () => {
      const pool = poolOf(server.adapter());
      await pool.proxy().function('either', (first, second) => first ?? second);
      expect(await pool.transaction((db) => one(db, `select either(null, 'b')`))).toBe('b');
    });

    it("wipes a borrower's function under 'auto'", async () => {
      const pool = poolOf(server.adapter({ resetSession: 'auto' }));
      await borrow(pool, (db) => void db.function('lower', (text) => `${text}!`));
      expect(await borrow(pool, (db) => one(db, `select lower('A')`))).toBe('a');
    });
  }
}

for (const kind of sqliteDrivers) {
  describe.runIf(kind.Database)(`sqliteAdapter with ${kind.name}`, () => suite(kind));
}
