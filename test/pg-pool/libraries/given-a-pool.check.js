import assert from 'node:assert/strict';
import fs from 'node:fs';
import { test } from 'node:test';
import { EntitySchema, MikroORM, PostgreSqlKnexDialect } from '@mikro-orm/postgresql';
import { Logger, run } from 'graphile-worker';
import { Pool } from 'leasehold/pg';
import PgBoss from 'pg-boss';
import postgraphile from 'postgraphile';
import { migrate } from 'postgres-migrations';
import { connectionString, rowsOf, until, valuesIn } from './setup.js';

/** Runs `check` on a pool, which must then have been used, and be able to end. */
const withPool = (options, check) => async (t) => {
  const pool = new Pool({ connectionString, ...options });
  try {
    await check(pool, t);
    assert.ok(pool.totalCount > 0);
  } finally {
    await pool.end();
  }
};

test(
  'postgres-migrations leaves no migration half applied',
  withPool({}, async (pool) => {
    const folder = fs.mkdtempSync('migrations-');
    const file = `${folder}/1_first.sql`;
    await rowsOf('create table migrated (n int)');
    // Its last statement works, and then the library fails to record the migration.
    fs.writeFileSync(file, 'insert into migrated values (1); alter table migrations rename to elsewhere');
    const failure = await migrate({ client: pool }, folder).catch((error) => error);
    assert.deepEqual(await valuesIn('migrated'), []);
    assert.match(failure.message, /pool\.connect\(\)/);

    fs.writeFileSync(file, 'insert into migrated values (2)');
    const client = await pool.connect();
    await migrate({ client }, folder).finally(() => client.release());
    assert.deepEqual(await valuesIn('migrated'), [2]);
  }),
);

test(
  'PostGraphile answers 250 distinct queries, and keeps 100 statements prepared',
  withPool({ max: 1 }, async (pool, t) => {
    const logged = t.mock.method(console, 'error', () => {});
    await rowsOf('create schema graph; create table graph.items as select generate_series(1, 300) as n');
    const schema = await postgraphile.createPostGraphileSchema(pool, 'graph');
    const { graphql } = await import('graphql');
    for (const first of [...Array(250).keys(), 0, 249]) {
      const { data, errors } = await postgraphile.withPostGraphileContext({ pgPool: pool }, (context) =>
        graphql(schema, `{ allItems(first: ${first + 1}) { nodes { n } } }`, null, context),
      );
      assert.deepEqual([errors, data.allItems?.nodes.length], [undefined, first + 1]);
    }
    const { rows } = await pool.query('select count(*)::int from pg_prepared_statements');
    assert.deepEqual([rows[0].count, logged.mock.callCount()], [100, 0]);
  }),
);

test(
  'pg-boss runs a job',
  withPool({}, async (pool) => {
    const boss = new PgBoss({ db: { executeSql: (text, values) => pool.query(text, values) } });
    const [done, errors] = [[], []];
    await boss.on('error', (error) => errors.push(error)).start();
    await boss.createQueue('mail');
    await boss.send('mail', { to: 'a' });
    await boss.work('mail', async ([job]) => void done.push(job.data));
    await until(async () => (await rowsOf("select from pgboss.job where state = 'completed'")).length > 0);
    await boss.stop();
    assert.deepEqual([done, errors], [[{ to: 'a' }], []]);
  }),
);

test(
  'graphile-worker runs a job that it is notified of',
  withPool({}, async (pool, t) => {
    t.mock.method(console, 'warn', () => {});
    const [done, errors] = [[], []];
    const logger = new Logger(() => (level, message) => level === 'error' && errors.push(message));
    const taskList = { mail: (payload) => void done.push(payload) };
    const runner = await run({
      pgPool: pool,
      taskList,
      logger,
      pollInterval: 600_000,
      noHandleSignals: true,
    });
    await until(
      async () => (await rowsOf("select from pg_stat_activity where query ~ '^LISTEN'")).length > 0,
    );
    await runner.addJob('mail', { to: 'a' });
    await until(() => done.length > 0);
    await runner.stop();
    assert.deepEqual([done, errors], [[{ to: 'a' }], []]);
  }),
);

test(
  'MikroORM commits and rolls back',
  withPool({}, async (pool) => {
    class client extends PostgreSqlKnexDialect {
      acquireConnection = () => pool.connect();
      releaseConnection = async (connection) => connection.release();
    }
    await rowsOf('create table mikro (n int primary key)');
    const Mikro = new EntitySchema({ name: 'Mikro', properties: { n: { type: 'number', primary: true } } });
    const orm = await MikroORM.init({
      entities: [Mikro],
      dbName: 'postgres',
      port: 1,
      driverOptions: { client },
    });
    await orm.em.fork().transactional((em) => void em.create(Mikro, { n: 1 }));
    const failing = orm.em.fork().transactional(async (em) => {
      await em.insert(Mikro, { n: 2 });
      await em.insert(Mikro, { n: 1 });
    });
    await assert.rejects(failing, { code: '23505' });
    await orm.close();
    assert.deepEqual(await valuesIn('mikro'), [1]);
  }),
);
