import assert from 'node:assert/strict';
import { test } from 'node:test';
import { attachDatabasePool } from '@vercel/functions';
import { Pool } from 'leasehold/pg';
import { connectionString } from './setup.js';

test('attachDatabasePool keeps an instance awake until its idle clients are closed', async (t) => {
  const awaited = [];
  Object.assign(process.env, { VERCEL_URL: 'localhost', VERCEL_REGION: 'local' });
  const context = { waitUntil: (promise) => awaited.push(promise) };
  globalThis[Symbol.for('@vercel/request-context')] = { get: () => context };
  const pool = new Pool({ connectionString, idleTimeoutMillis: 2000 });
  t.after(() => pool.end());
  attachDatabasePool(pool);
  await pool.query('select pg_sleep(0.1)');
  assert.deepEqual([awaited.length, pool.totalCount], [1, 1]);
  await awaited[0];
  assert.equal(pool.totalCount, 0);
});
