// A shop's bad half minute: steady traffic, two slow jobs, a leak, a killed backend, and then a rush.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from 'pg';
import { runAsOwner, type Pool } from '../../src/index.js';

type Shop = Pool<Client>;

const work = (db: Client, seconds: number) => db.query('select pg_sleep($1)', [seconds]);

const listOrders = (pool: Shop) => pool.withConnection((db) => work(db, 0.02 + Math.random() * 0.05));
const searchCatalog = (pool: Shop) => pool.withConnection((db) => work(db, 0.05 + Math.random() * 0.15));
const placeOrder = (pool: Shop) => pool.transaction((db) => work(db, 0.04 + Math.random() * 0.08));
const monthlyReport = (pool: Shop) => pool.withConnection((db) => work(db, 60));
const exportInvoices = (pool: Shop) => pool.withConnection((db) => work(db, 60));
const loseBackend = (pool: Shop) =>
  pool.withConnection((db) =>
    db.query("select pg_terminate_backend(min(pid)) from pg_stat_activity where state = 'idle'"),
  );

async function applyCoupon(pool: Shop): Promise<void> {
  const { connection } = await pool.checkout();
  await connection.query('begin');
  await work(connection, 0.6);
}

const ROUTES = [
  ['GET /orders', listOrders],
  ['GET /search', searchCatalog],
  ['POST /orders', placeOrder],
] as const;

const MISHAPS = [
  [4, 'POST /coupons', applyCoupon],
  [8, 'GET /orders', loseBackend],
  [11, 'job monthly-report', monthlyReport],
  [14, 'POST /coupons', applyCoupon],
  [17, 'job export-invoices', exportInvoices],
] as const;

export async function runShop(pool: Shop, signal: AbortSignal): Promise<void> {
  // The failures are the point, and the dashboard shows them.
  const start = (name: string, handler: (pool: Shop) => Promise<unknown>) =>
    void runAsOwner(() => handler(pool), { name, signal }).catch(() => {});
  for (const [second, name, handler] of MISHAPS) setTimeout(start, second * 1000, name, handler);

  const startedAt = performance.now();
  for (let sent = 0, due = 0; !signal.aborted; await sleep(20)) {
    const second = (performance.now() - startedAt) / 1000;
    const perSecond = second < 22 ? 24 + 12 * Math.sin(second / 1.5) : 95;
    for (; due < second; due -= Math.log(1 - Math.random()) / perSecond) {
      const [name, handler] = ROUTES[sent++ % ROUTES.length]!;
      start(name, handler);
    }
  }
}
