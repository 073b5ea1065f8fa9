// What has to survive a bundler or another runtime: the drop-in, a killed backend, errors and the dashboard.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createPool, LeaseEndedError, runAsOwner } from 'leasehold';
import { startDashboard } from 'leasehold/inspect';
import mysql from 'leasehold/mysql2/promise';
import { pgAdapter, Pool } from 'leasehold/pg';

async function useDropIn(pool) {
  const client = await pool.connect();
  const { rows } = await client.query('select pg_backend_pid() as pid');
  const ended = new Promise((resolve) => client.on('error', () => {}).on('end', resolve));
  await pool.query('select pg_terminate_backend($1)', [rows[0].pid]);
  await ended;
  client.release();
  await assert.rejects(async () => client.query('select 1'), LeaseEndedError);

  const idleError = once(pool, 'error');
  const idle = await pool.connect();
  const killer = await pool.connect();
  const { processID } = idle;
  idle.release();
  await killer.query('select pg_terminate_backend($1)', [processID]);
  await idleError;
  killer.release();
}

async function useTransaction(pool) {
  const xid = () =>
    pool.withConnection(async (db) => (await db.query('select txid_current() as id')).rows[0].id);
  await runAsOwner(() => pool.transaction(async () => assert.equal(await xid(), await xid())));
}

async function useDashboard(pool) {
  const dashboard = await startDashboard(pool);
  const read = async (path) => (await fetch(dashboard.url + path)).text();
  assert.match(await read(''), /<html/);
  assert.match(await read('main.js'), /report\.json/);
  assert.match(await read('pool.svg'), /<svg/);
  assert.match(await read('report.json'), /primary/);
  await dashboard.close();
  await assert.rejects(read(''));
}

async function useMysql(pool) {
  const connection = await pool.getConnection();
  await connection.beginTransaction();
  connection.release();
  await assert.rejects(connection.query('select 1'), LeaseEndedError);
  const id = async () => (await pool.execute('select connection_id() as id'))[0][0].id;
  await pool.transaction(async () => assert.equal(new Set(await Promise.all([id(), id()])).size, 1));
  assert.deepEqual(await pool.pool.query('select 1 as n').stream().toArray(), [{ n: 1 }]);
  await pool.end();
}

async function main() {
  if (process.env.MYSQL_URL) await useMysql(mysql.createPool(process.env.MYSQL_URL));
  const dropIn = new Pool({ connectionString: process.env.DATABASE_URL });
  await useDropIn(dropIn);
  await dropIn.end();
  const pool = createPool({ adapter: pgAdapter(process.env.DATABASE_URL) });
  await useTransaction(pool);
  await useDashboard(pool);
  await pool.close();
  console.log('served');
}

void main();
