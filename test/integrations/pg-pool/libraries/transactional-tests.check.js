import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Pool } from 'leasehold/pg';
import { testTransaction } from 'pg-transactional-tests';
import { connectionString, rowsOf, valuesIn } from './setup.js';

test('pg-transactional-tests rolls back what each test wrote', async () => {
  await rowsOf('create table tested (n int)');
  const pool = new Pool({ connectionString });
  const seen = async () => (await pool.query('select n from tested order by n')).rows.map(({ n }) => n);
  testTransaction.start();
  await pool.query('insert into tested values (0)');
  for (const n of [1, 2]) {
    testTransaction.start();
    await Promise.all([n, 10 * n].map((each) => pool.query('insert into tested values ($1)', [each])));
    const client = await pool.connect();
    for (const text of ['begin', 'insert into tested values (99)', 'commit']) await client.query(text);
    client.release();
    assert.deepEqual([await seen(), await valuesIn('tested')], [[0, n, 10 * n, 99], []]);
    await testTransaction.rollback();
    assert.deepEqual(await seen(), [0]);
  }
  await assert.rejects(pool.transaction(seen), /pin\(\)/);
  await assert.rejects(pool.withSettings({ 'app.tenant': 'a' }, seen), /pin\(\)/);
  assert.deepEqual([pool.totalCount, pool.idleCount], [1, 1]);
  await testTransaction.close();
  assert.deepEqual(await valuesIn('tested'), []);

  await assert.rejects(pool.query('begin'), /pool\.connect\(\)/);
  await pool.end();
  assert.deepEqual([pool.totalCount, pool.ended], [0, true]);
});
