import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { server, useServer } from '../adapters/pg/setup.js';
import { runScript } from './command.js';

useServer("create user owner password 'owner'", 'grant create on database postgres to owner');

const LEFT_BEHIND = `select nspname from pg_namespace where nspname like 'leasehold%'
  union select rolname from pg_roles where rolname like 'leasehold%'`;

test("the shop's own tests pass, also for a user who is no superuser, and leave nothing behind", async () => {
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ['--import', './examples/typescript.js', 'examples/service/shop.test.ts'],
    { env: { ...process.env, DATABASE_URL: server.url.replace(/\/\/.*@/, '//owner:owner@') } },
  );
  expect(stdout).toMatch(/\bpass 3\b/);
  expect(await server.query(LEFT_BEHIND)).toEqual([]);
});

test('the shop keeps its tenants apart, is not ready without its database, and cleans up', async () => {
  const service = runScript('example', { url: server.url });
  const address = await service.printed(/http:[\d/.:]+\d(?=\. )/);
  const statusOf = async (path) => (await fetch(address + path)).status;
  const orders = (tenant, request = {}) =>
    fetch(`${address}/orders`, {
      ...request,
      headers: { 'x-tenant': tenant, 'content-type': 'application/json' },
    });
  const products = { acme: 'tea', globex: 'coffee' };
  const buy = (tenant) =>
    orders(tenant, { method: 'POST', body: JSON.stringify([{ product: products[tenant], quantity: 1 }]) });

  await Promise.all(Array.from({ length: 8 }, (_, index) => buy(index % 2 ? 'acme' : 'globex')));
  for (const [tenant, product] of Object.entries(products)) {
    const seen = await (await orders(tenant)).json();
    expect(seen.map(({ items }) => items[0].product)).toEqual(Array(4).fill(product));
  }

  await server.halt();
  expect([await statusOf('/livez'), await statusOf('/readyz')]).toEqual([200, 503]);
  await server.start();
  await expect.poll(() => statusOf('/readyz'), { timeout: 20_000 }).toBe(200);

  service.pressCtrlC();
  expect(await service.exitCode, service.output).toBe(130);
  expect(await server.query(LEFT_BEHIND)).toEqual([]);
});
