// Runs the code of docs/guides/migrating-from-pg-pool.md.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { after, test } from 'node:test';
import { EntitySchema, MikroORM } from '@mikro-orm/postgresql';
import { sql } from 'kysely';
import { Pool } from 'leasehold/pg';
import { pool } from './migrating-from-pg-pool/db.js';
import { connectionString, rowsOf, until, valuesIn } from './setup.js';

const PAGE = './migrating-from-pg-pool';
const untried = new Set(fs.readdirSync(PAGE).filter((file) => file.endsWith('.js') && file !== 'db.js'));
after(() => pool.end());
fs.mkdirSync('migrations');
fs.writeFileSync('migrations/1_first.sql', 'create table from_page as select 7 as n');
await rowsOf('drop table if exists migrations');

/** `check` gets what the file exports, and gives the pool that did the work if that is not the page's. */
function testFile(name, claim, check) {
  untried.delete(`${name}.js`);
  test(`${name}.ts ${claim}`, async (t) => {
    let borrows = 0;
    pool.leasehold.on('checkout', () => borrows++);
    const own = await check(await import(`${PAGE}/${name}.js`), t);
    assert.ok(own ? own instanceof Pool && own.totalCount > 0 : borrows > 0, 'It used another pool.');
  });
}

const ONE = 'select 1 as n';
const assertOne = (rows) => assert.deepEqual(rows, [{ n: 1 }]);

testFile('kysely', 'queries', async ({ db }) => assertOne((await sql.raw(ONE).execute(db)).rows));
testFile('drizzle', 'queries', async ({ db }) => assertOne((await db.execute(ONE)).rows));

testFile('knex', 'queries, and leaves the pool open', async ({ db }) => {
  assertOne((await db.raw(ONE)).rows);
  await db.destroy();
  assert.equal(pool.ending, false);
});

testFile('prisma', 'queries', async ({ prisma }) => assertOne(await prisma.$queryRawUnsafe(ONE)));

testFile('typeorm', 'queries', async ({ source, pool }, t) => {
  t.after(() => source.destroy());
  assertOne(await source.query(ONE));
  return pool;
});

testFile('pg-promise', 'queries', async ({ db }, t) => {
  t.after(() => db.$pool.end());
  assertOne(await db.many(ONE));
  return db.$pool;
});

testFile('fastify', 'queries', async ({ app }, t) => {
  t.after(() => app.close());
  await app.ready();
  assertOne((await app.pg.query(ONE)).rows);
  return app.pg.pool;
});

testFile('mikro-orm', 'commits and rolls back', async ({ driverOptions }) => {
  await rowsOf('create table mikro (n int primary key)');
  const Mikro = new EntitySchema({ name: 'Mikro', properties: { n: { type: 'number', primary: true } } });
  const orm = await MikroORM.init({ entities: [Mikro], clientUrl: connectionString, driverOptions });
  await orm.em.fork().transactional((em) => void em.create(Mikro, { n: 1 }));
  const failing = orm.em.fork().transactional(async (em) => {
    await em.insert(Mikro, { n: 2 });
    assert.equal(pool.leasehold.stat().busy, 1);
    await em.insert(Mikro, { n: 1 });
  });
  await assert.rejects(failing, { code: '23505' });
  await orm.close();
  assert.deepEqual(await valuesIn('mikro'), [1]);
});

testFile('pg-boss', 'runs a job', async ({ boss }) => {
  const [done, errors] = [[], []];
  await boss.on('error', (error) => errors.push(error)).start();
  await boss.createQueue('mail');
  await boss.send('mail', { to: 'a' });
  await boss.work('mail', async ([job]) => void done.push(job.data));
  await until(async () => (await rowsOf("select from pgboss.job where state = 'completed'")).length > 0);
  await boss.stop();
  assert.deepEqual([done, errors], [[{ to: 'a' }], []]);
});

// Before graphile-worker, whose own table of migrations this library would take for its own.
testFile('migrations', 'migrates', async () => assert.deepEqual(await valuesIn('from_page'), [7]));

testFile('graphile-worker', 'is notified of a job, and runs it', async ({ startWorker }, t) => {
  const logged = t.mock.method(console, 'error');
  const [done, heard] = [[], []];
  const runner = await startWorker({ mail: (payload) => void done.push(payload) });
  runner.events.on('pool:listen:notification', ({ message }) => heard.push(message.channel));
  await until(async () => (await rowsOf("select from pg_stat_activity where query ~ '^LISTEN'")).length > 0);
  await runner.addJob('mail', { to: 'a' });
  await until(() => done.length > 0 && heard.includes('jobs:insert'));
  await runner.stop();
  assert.deepEqual([done, logged.mock.callCount()], [[{ to: 'a' }], 0]);
});

test('every file of the page is tried', () => assert.deepEqual([...untried], []));
