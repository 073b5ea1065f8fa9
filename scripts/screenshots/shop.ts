// A shop's bad half minute: steady traffic, a slow job, a transaction left open, a killed backend, and a rush.
import { setTimeout as sleep } from 'node:timers/promises';
import { runAsOwner } from '../../src/index.js';
import type { Pool } from '../../src/integrations/pg-pool/index.js';

/** Each function takes as long as it is told to. */
export const SCHEMA = `
  create table coupons as select 'WELCOME' as code, false as used;
  create function search_orders(seconds float) returns void as 'select pg_sleep(seconds)' language sql;
  create function search_catalog(seconds float) returns void as 'select pg_sleep(seconds)' language sql;
  create function place_order(seconds float) returns void as 'select pg_sleep(seconds)' language sql;
  create function monthly_report(seconds float) returns void as 'select pg_sleep(seconds)' language sql`;

const between = (least: number, most: number) => [least + Math.random() * (most - least)];

const listOrders = (pool: Pool) => pool.query('select * from search_orders($1)', between(0.02, 0.07));
const searchCatalog = (pool: Pool) => pool.query('select * from search_catalog($1)', between(0.05, 0.2));
const placeOrder = (pool: Pool) =>
  pool.transaction(() => pool.query('select place_order($1)', between(0.04, 0.12)));
const monthlyReport = (pool: Pool) => pool.query('select * from monthly_report(60)');
const loseBackend = (pool: Pool) =>
  pool.query("select pg_terminate_backend(min(pid)) from pg_stat_activity where state = 'idle'");

async function applyCoupon(pool: Pool): Promise<void> {
  const client = await pool.connect();
  await client.query('begin');
  await client.query("update coupons set used = true where code = 'WELCOME'");
  await sleep(60_000, undefined, { ref: false });
  client.release();
}

type Handler = (pool: Pool) => Promise<unknown>;

const NAMES = new Map<Handler, string>([
  [listOrders, 'GET /orders'],
  [searchCatalog, 'GET /catalog'],
  [placeOrder, 'POST /orders'],
  [applyCoupon, 'POST /coupons'],
  [monthlyReport, 'job monthly-report'],
]);

const ROUTES = [listOrders, searchCatalog, placeOrder];

const MISHAPS = [
  [4, loseBackend],
  [8, applyCoupon],
  [11, monthlyReport],
  [17, applyCoupon],
] as const;

export async function runShop(pool: Pool, signal: AbortSignal): Promise<void> {
  // The failures are the point, and the dashboard shows them.
  const start = (handler: Handler) =>
    void runAsOwner(() => handler(pool), { name: NAMES.get(handler) }).catch(() => {});
  for (const [second, handler] of MISHAPS) setTimeout(start, second * 1000, handler);

  const startedAt = performance.now();
  for (let sent = 0, due = 0; !signal.aborted; await sleep(20)) {
    const second = (performance.now() - startedAt) / 1000;
    const perSecond = second < 22 ? 24 + 12 * Math.sin(second / 1.5) : 95;
    for (; due < second; due -= Math.log(1 - Math.random()) / perSecond)
      start(ROUTES[sent++ % ROUTES.length]!);
  }
}
