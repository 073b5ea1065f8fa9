import assert from 'node:assert/strict';
import fs from 'node:fs';
import { test } from 'node:test';
import { Pool } from 'leasehold/pg';
import postgraphile from 'postgraphile';
import { migrate } from 'postgres-migrations';
import { connectionString, rowsOf, valuesIn } from './setup.js';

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
