import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { test } from 'node:test';
import fastifyPostgres from '@fastify/postgres';
import fastify from 'fastify';
import pg, * as named from 'leasehold/pg';
import pgPromise from 'pg-promise';
import { DataSource } from 'typeorm';
import { connectionString, rowsOf, until, valuesIn } from './setup.js';

const forms = { default: pg, namespace: named, require: createRequire(import.meta.url)('leasehold/pg') };

/** Commits one transaction and fails another, each through `transact(work)`. */
async function checkTransactions(table, pool, transact) {
  assert.ok(pool instanceof named.Pool);
  await rowsOf(`drop table if exists ${table}; create table ${table} (n int)`);
  await transact((db) => db.query(`insert into ${table} values (1)`));
  const failing = transact(async (db) => {
    await db.query(`insert into ${table} values (2)`);
    await db.query('select 1/0');
  });
  await assert.rejects(failing, { code: '22012' });
  assert.deepEqual(await valuesIn(table), [1]);
}

for (const [form, pg] of Object.entries(forms)) {
  test(`TypeORM takes the module, as ${form}`, async (t) => {
    const source = new DataSource({ type: 'postgres', url: connectionString, driver: pg, parseInt8: true });
    await source.initialize();
    t.after(() => source.destroy());
    await checkTransactions('typeorm', source.driver.master, (work) => source.transaction(work));
    assert.deepEqual(await source.query('select 1::int8 as n'), [{ n: 1 }]);
  });

  test(`@fastify/postgres takes the module, as ${form}`, async (t) => {
    const app = await fastify().register(fastifyPostgres, { connectionString, pg, name: 'shop' });
    t.after(() => app.close());
    await checkTransactions('fastify', app.pg.shop.pool, app.pg.shop.transact);
    assert.equal(app.pg.shop.Client, pg.Client);
  });

  test(`pg-promise takes the module, as ${form}`, async (t) => {
    const [useCounts, errors] = [[], []];
    const pgp = pgPromise({
      schema: ['public', 'other'],
      connect: ({ useCount }) => useCounts.push(useCount),
      error: ({ code }) => errors.push(code),
    });
    pgp.pg = pg;
    const db = pgp({ connectionString, max: 1 });
    t.after(() => db.$pool.end());
    await checkTransactions('pgp', db.$pool, (work) => db.tx(work));
    const { path, pid } = await db.one(
      "select current_setting('search_path') as path, pg_backend_pid() as pid",
    );
    assert.deepEqual([path, useCounts], ['public, other', [0, 1, 2]]);
    await rowsOf('select pg_terminate_backend($1)', [pid]);
    await until(() => errors.includes('57P01'));
    assert.deepEqual(await db.one('select 1 as n'), { n: 1 });
  });
}
