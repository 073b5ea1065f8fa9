// Gives each library the same cases, on PostgreSQL itself and behind PgBouncer.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { PrismaPg } from '@prisma/adapter-pg';
import { createRegistry } from 'leasehold';
import leasehold, { Pool, routingPool } from 'leasehold/pg';
import pg from 'pg';
import PgBoss from 'pg-boss';
import { DataSource, EntitySchema } from 'typeorm';
import { cases, SCHEMA } from './any-library.js';
import { PrismaClient } from './migrating-from-pg-pool/generated/prisma/client.js';
import { unmerged } from './migrating-from-pg-pool/prisma.js';
import { numbers, queryBuilders } from './query-builders.js';
import { connectionString, rowsOf, warnings } from './setup.js';

const Note = new EntitySchema({
  name: 'Note',
  tableName: 'notes',
  columns: { n: { type: 'int', primary: true } },
});
const bossOn = (db) => new PgBoss({ db, supervise: false, schedule: false });
const asDb = (client) => ({ executeSql: (text, values) => client.query(text, values) });
const prismaOn = (pool) =>
  new PrismaClient({ adapter: new PrismaPg(pool), transactionOptions: { maxWait: 60_000, timeout: 60_000 } });

async function typeormOn(pool) {
  const driver = {
    ...leasehold,
    Pool: function () {
      return pool;
    },
  };
  return new DataSource({ type: 'postgres', driver, entities: [Note] }).initialize();
}

const libraries = {
  ...queryBuilders,

  async TypeORM(pool) {
    const on = (manager) => ({
      insert: (n) => manager.insert(Note, { n }),
      read: () => manager.find(Note).then(numbers),
      transact: (work) => manager.transaction((tx) => work(on(tx))),
    });
    return on((await typeormOn(pool)).manager);
  },

  Prisma(pool) {
    const on = (db) => ({
      insert: (n) => db.note.create({ data: { n } }),
      read: () => db.note.findMany().then(numbers),
      transact: (work) => db.$transaction((tx) => work(on(tx))),
    });
    return on(prismaOn(pool).$extends(unmerged));
  },

  // A trigger makes a note of each job. It has no transactions of its own, and takes the caller's as `db`.
  'pg-boss'(pool) {
    const boss = bossOn(asDb(pool));
    const on = (db) => ({
      insert: (n) => boss.send('notes', { n }, { db }),
      read: async () => numbers((await db.executeSql('select n from notes')).rows),
      async transact(work) {
        const client = await pool.connect();
        try {
          await client.query('begin');
          const result = await work(on(asDb(client)));
          return await client.query('commit').then(() => result);
        } catch (error) {
          await client.query('rollback');
          throw error;
        } finally {
          client.release();
        }
      },
    });
    return on(boss.getDb());
  },
};

const urlOf = (url, database) => Object.assign(new URL(url), { pathname: `/any_${database}` }).href;
const observers = {};
for (const database of ['main', 'other']) {
  await rowsOf(`create database any_${database}`);
  const options = { connectionString: urlOf(connectionString, database), allowExitOnIdle: true };
  const observer = (observers[database] = new pg.Pool(options));
  const boss = await bossOn(asDb(observer)).start();
  await boss.createQueue('notes');
  await boss.stop();
  await observer.query(`${SCHEMA};
    grant usage on schema pgboss to shop; grant all on all tables in schema pgboss to shop;
    create function note_job() returns trigger language plpgsql
      as $$ begin insert into notes values ((new.data->>'n')::int); return new; end $$;
    create trigger note_job after insert on pgboss.job for each row execute function note_job()`);
}

const query = async (text, database = 'main') => (await observers[database].query(text)).rows;
const stored = async (column = 'n', database) =>
  (await query(`select ${column} as value from notes order by n`, database)).map(({ value }) => value);

const routes = { 'on PostgreSQL': connectionString, 'behind PgBouncer': process.env.PGBOUNCER_URL };
for (const [route, url] of Object.entries(routes).filter(([, url]) => url)) {
  const preparedStatements = url === connectionString || process.env.PGBOUNCER_TRACKS === 'true';
  const speedOptions = { batchQueries: true, preparedStatements };

  function check(claim, body, library) {
    test(claim, { timeout: 60_000 }, async (t) => {
      for (const database in observers) await query('truncate notes; delete from pgboss.job', database);
      const open = (options, database = 'main') => {
        const pool = new Pool({ connectionString: urlOf(url, database), ...options });
        t.after(() => pool.leasehold.close({ timeoutMs: 1000 }));
        return pool;
      };
      await body({ open, use: library, stored, query, warnings, speedOptions, createRegistry, routingPool });
    });
  }

  describe(route, () => {
    for (const [name, library] of Object.entries(libraries))
      for (const [claim, body] of Object.entries(cases)) check(`${name} ${claim}`, body, library);

    check("three of TypeORM's save() side by side all finish", async ({ open }) => {
      const pool = open({ max: 1 });
      const notes = (await typeormOn(pool)).getRepository(Note);
      await pool.transaction(() => Promise.all([1, 2, 3].map((n) => notes.save({ n }))));
      assert.deepEqual(await stored(), [1, 2, 3]);
    });

    check(
      'pg-boss queues a job only if the transaction commits, and does its upkeep in one',
      async ({ open }) => {
        const pool = open({ max: 1 });
        const boss = bossOn(asDb(pool));
        const send = (n) => boss.send('notes', { n }).then(() => boss.maintain());
        await assert.rejects(
          pool.transaction(() => send(1).then(() => pool.query('select 1/0'))),
          { code: '22012' },
        );
        await pool.withSettings({ 'app.tenant': 'a' }, () => pool.transaction(() => send(2)));
        await pool.withSettings({ 'app.tenant': 'b' }, () => send(3));
        const jobs = await boss.fetch('notes', { batchSize: 10 });
        assert.deepEqual(
          [numbers(jobs.map(({ data }) => data)), await stored('tenant')],
          [
            [2, 3],
            ['a', 'b'],
          ],
        );
      },
    );

    check(
      "the manual's extension keeps Prisma from sending one caller's work as another",
      async ({ open }) => {
        await query("insert into notes values (1, 'a'), (2, 'b')");
        const pool = open();
        const as = (tenant, work) => pool.withSettings({ role: 'shop', 'app.tenant': tenant }, work);
        const plain = prismaOn(pool);
        const prisma = plain.$extends(unmerged);
        const bothAsk = (ask) => Promise.all([as('a', ask), as('b', ask)]);
        const first = { where: { n: 1 } };
        assert.deepEqual(
          await bothAsk(() => plain.note.findUnique(first)),
          [{ n: 1 }, { n: 1 }],
          'Prisma no longer merges.',
        );
        assert.deepEqual(await bothAsk(() => prisma.note.findUnique(first)), [{ n: 1 }, null]);
        const batch = () => prisma.$transaction([prisma.note.findMany(), prisma.note.findUnique(first)]);
        assert.deepEqual(await bothAsk(batch), [
          [[{ n: 1 }], { n: 1 }],
          [[{ n: 2 }], null],
        ]);

        const create = (n) => prisma.$transaction([prisma.note.create({ data: { n } })]);
        await assert.rejects(
          prisma.$transaction([
            prisma.note.create({ data: { n: 9 } }),
            prisma.note.create({ data: { n: 1 } }),
          ]),
        );
        let outside;
        const afterInsert = new Promise((resolve) => (outside = resolve));
        const beside = afterInsert.then(() =>
          Promise.all([prisma.note.findUnique({ where: { n: 3 } }), create(5)]),
        );
        const failing = pool.transaction(async () => {
          await create(3);
          outside();
          const [own] = await Promise.all([prisma.note.findUnique({ where: { n: 3 } }), create(4), beside]);
          throw new Error(`saw ${own.n}`);
        });
        await assert.rejects(failing, /saw 3/);
        assert.deepEqual(
          [await beside, await stored()],
          [
            [null, [{ n: 5 }]],
            [1, 2, 5],
          ],
        );
      },
    );
  });
}
