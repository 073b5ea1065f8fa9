import { describe, expect, it } from 'vitest';
import { sqliteAdapter } from '../../../src/adapters/sqlite/index.js';
import { READ_ONLY } from '../conformance/preventing-writes.js';
import { sqliteDrivers } from '../databases/sqlite.js';
import { borrow, ENDED, failureOf, poolOf, ROLLED_BACK, useDatabase } from '../support.js';

const INSERT = 'insert or rollback into items values (?)';
const MANY_ROWS =
  'with recursive n (i) as (values (1) union all select i + 1 from n where i < 500) select * from n left join items';

describe.each(sqliteDrivers.filter(({ Database }) => Database))(
  'what is kept on a database of $name',
  (kind) => {
    const server = useDatabase(kind);

    function keep(db) {
      const insert = db.prepare(INSERT);
      db.insert = insert;
      db.all = db.prepare(MANY_ROWS);
      db.queries = { items: { insert: db.prepare(INSERT) } };
      db.byName = new Map([['insert', db.prepare(INSERT)]]);
      db.loop = { set: new Set([db.prepare(INSERT)]), bytes: Buffer.alloc(1), db };
      db.again = { loop: db.loop };
      db.helper = (name) => insert.run(name);
      db.helpers = { add: (name) => db.exec(`insert or rollback into items values ('${name}')`) };
      db.atOnce =
        db.transaction?.(db.helper) ??
        ((name) => {
          db.exec('begin');
          db.helper(name);
          db.exec('commit');
        });
      return db;
    }

    const byOnConnect = (config?) => poolOf(server.adapter(), { onConnect: keep, ...config });
    const byOpener = (config?) =>
      poolOf(
        sqliteAdapter(() => keep(new kind.Database(server.file))),
        config,
      );

    describe.each([
      ['a statement', byOnConnect, (db, name) => db.insert.run(name)],
      ['a statement two objects deep', byOnConnect, (db, name) => db.queries.items.insert.run(name)],
      ['a statement in a Map', byOnConnect, (db, name) => db.byName.get('insert').run(name)],
      [
        'a statement in a Set that is kept twice',
        byOnConnect,
        (db, name) => db.again.loop.set.values().next().value.run(name),
      ],
      ['a function that runs a statement', byOnConnect, (db, name) => db.helper(name)],
      ['a function that calls exec', byOnConnect, (db, name) => db.helpers.add(name)],
      ['a transaction function', byOnConnect, (db, name) => db.atOnce(name)],
      ['a statement of the function that opens it', byOpener, (db, name) => db.insert.run(name)],
    ])('%s', (_, makePool, add) => {
      it('writes nothing through a replica', async () => {
        await borrow(makePool({ replica: true }), async (db) => {
          expect(await failureOf(() => add(db, 'a'))).toMatchObject(READ_ONLY);
          expect(db.all.all()).toHaveLength(500);
        });
        expect(server.stored()).toEqual([]);
      });

      it('leaves no write of a transaction that its error rolled back', async () => {
        const work = async (db) => {
          add(db, 'twin');
          expect((await failureOf(() => add(db, 'twin'))).message).toMatch(/UNIQUE/);
          add(db, 'after');
        };
        await expect(makePool().transaction(work)).rejects.toMatchObject(ROLLED_BACK);
        expect(server.stored()).toEqual([]);
      });

      it('commits with its transaction, and is refused after its lease', async () => {
        const db = await makePool().transaction((db) => (add(db, 'a'), db));
        expect(await failureOf(() => add(db, 'late'))).toMatchObject(ENDED);
        expect(server.stored()).toEqual(['a']);
      });
    });

    it('runs unwatched once the pool has handed the database over', async () => {
      const pool = byOnConnect({ replica: true });
      const db = await pool.remove(await pool.checkout());
      db.atOnce('a');
      expect([Object.getPrototypeOf(db).exec, server.stored()]).toEqual([
        kind.Database.prototype.exec,
        ['a'],
      ]);
      db.close();
    });

    it.runIf(kind.Database.prototype.createTagStore)(
      'refuses a write by a kept tag store on a replica',
      async () => {
        const onConnect = (db) => void (db.sql = db.createTagStore());
        await borrow(poolOf(server.adapter(), { onConnect, replica: true }), async (db) => {
          expect(await failureOf(() => db.sql.run`insert into items values (${'a'})`)).toMatchObject(
            READ_ONLY,
          );
          expect([...db.sql.iterate`select * from items where name = ${'a'}`]).toEqual([]);
        });
      },
    );

    it.each([byOnConnect, byOpener])(
      "lets go of the lock of a kept statement's iterator (%#)",
      async (makePool) => {
        server.outside.exec(`insert into items values ('a')`);
        const pool = makePool();
        await borrow(pool, (db) => db.all.iterate().next());
        await borrow(pool, () => server.outside.exec(`insert into items values ('b')`));
        expect(await borrow(pool, (db) => db.all.all())).toHaveLength(1000);
      },
    );
  },
);
