// Runs the code of docs/guides/migrating-from-mysql2.md on the server of DATABASE_URL.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { after, describe, test } from 'node:test';
import { sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/mysql2';
import { int, mysqlTable } from 'drizzle-orm/mysql-core';
import mysql from 'mysql2/promise';
import { checkSequelize } from './sequelize.js';
import { checkTransactions } from './transactions.js';

const PAGE = './migrating-from-mysql2';
const untried = new Set(
  fs.readdirSync(PAGE).filter((file) => file.endsWith('.js') && !file.includes('postgres')),
);
const load = (name) => (untried.delete(`${name}.js`), import(`${PAGE}/${name}.js`));

const own = await mysql.createConnection(process.env.DATABASE_URL);
const outside = async (text) => (await own.query(text))[0];
await outside('create table items (n int primary key)');
for (const table of ['orders', 'shipments']) await outside(`create table ${table} (id int primary key)`);

const files = {};
for (const name of 'db drizzle kysely knex typeorm typeorm-replication sequelize order routed'.split(' '))
  files[name] = await load(name);
const { pool } = files.db;

const numbersIn = async (rows) => {
  const numbers = [];
  for await (const { n } of rows) numbers.push(n);
  return numbers;
};

function testStream(open) {
  test('streams rows, and gives the connection back', async (t) => {
    // Drizzle releases by `end()`, of which mysql2 warns.
    t.mock.method(console, 'warn', () => {});
    await outside('insert into items values (1), (2)');
    assert.deepEqual(await numbersIn(open()), [1, 2]);
    assert.deepEqual(await pool.transaction(() => numbersIn(open())), [1, 2]);
    while (pool.leasehold.stat().busy > 0) await outside('do 0');
  });
}

describe('Drizzle', () => {
  const { db } = files.drizzle;
  const items = mysqlTable('items', { n: int() });
  const add = async (n, tx = db) => tx.insert(items).values({ n });
  const transact = (work, tx = db) => tx.transaction(work);
  checkTransactions({ pool, add, transact, count: () => db.$count(items) }, outside);
  testStream(() => db.select().from(items).iterator());
});

describe('Kysely', () => {
  const { db } = files.kysely;
  const add = (n, tx = db) => tx.insertInto('items').values({ n }).execute();
  const count = async () => (await db.selectFrom('items').select('n').execute()).length;
  const transact = (work) => db.transaction().execute(work);
  checkTransactions({ pool, add, count, transact, nests: false }, outside);
  testStream(() => db.selectFrom('items').select('n').stream());
});

describe('Knex', () => {
  const { db } = files.knex;
  const add = async (n, tx = db) => tx('items').insert({ n });
  const transact = (work, tx = db) => tx.transaction(work);
  checkTransactions({ pool, add, transact, count: async () => (await db('items')).length }, outside);
  testStream(() => db('items').stream());
});

for (const name of ['typeorm', 'typeorm-replication']) {
  describe(name, () => {
    const { source, pool } = files[name];
    const add = (n, tx = source) => tx.query('insert into items values (?)', [n]);
    const count = async () => (await source.query('select n from items')).length;
    checkTransactions({ pool, add, count, transact: (work, tx = source) => tx.transaction(work) }, outside);

    test('reads where it is told to', async () => {
      const runner = source.createQueryRunner('slave');
      const [{ name: database }] = await runner.query('select database() as name');
      await runner.release();
      assert.equal(database, name === 'typeorm' ? 'app' : 'app_replica');
    });
    after(() => source.destroy());
  });
}

describe('Sequelize', () => checkSequelize({ ...files.sequelize, outside }));

describe('the rest of the page', () => {
  test('order.ts leaves no order without its shipment', async () => {
    await outside('insert into shipments values (2)');
    await files.order.placeOrder(1);
    await assert.rejects(files.order.placeOrder(2), { code: 'ER_DUP_ENTRY' });
    assert.deepEqual(await outside('select id from orders'), [{ id: 1 }]);
  });

  test('routed.ts has a library that was built once follow the role', async (t) => {
    const { registry, pool } = files.routed;
    t.after(() => pool.end());
    const db = drizzle({ client: pool });
    const where = async () => (await db.execute(sql`select database() as name`))[0][0].name;
    assert.deepEqual(
      [await where(), await registry.connectedTo({ role: 'reading' }, where)],
      ['app', 'app_replica'],
    );
  });

  test('is all tried', () => assert.deepEqual([...untried], []));
  after(() => Promise.all([pool.end(), own.end()]));
});
