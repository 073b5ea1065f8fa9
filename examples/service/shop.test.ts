// With DATABASE_URL set: node --import ./examples/typescript.js --test examples/service/shop.test.ts
import assert from 'node:assert/strict';
import { after, afterEach, beforeEach, test } from 'node:test';
import type { Pin } from 'leasehold';
import { createShop, OutOfStockError, type Order } from './shop.js';
import { openStore } from './store.js';

assert.ok(
  process.env.DATABASE_URL,
  'Set DATABASE_URL to a PostgreSQL database in which you may create a schema.',
);
const store = await openStore(process.env.DATABASE_URL);
const receipts: Order[] = [];
const shop = createShop(store, (order) => receipts.push(order));

// Whatever a test writes is rolled back, so each finds the shop fully stocked.
let pin: Pin;
beforeEach(async () => {
  receipts.length = 0;
  pin = await store.registry.get().pin();
});
afterEach(() => pin.release());
after(() => store.drop().finally(() => store.db.destroy()));

const buyTea = (tenant: string, quantity: number) =>
  store.asTenant(tenant, () => shop.placeOrder([{ product: 'tea', quantity }]));

test('an order gets a receipt', async () => {
  const order = await buyTea('acme', 5);
  assert.deepEqual([await store.asTenant('acme', shop.orders), receipts], [[order], [order]]);
});

test('an order that cannot be filled leaves nothing, and gets no receipt', async () => {
  await assert.rejects(buyTea('acme', 6), OutOfStockError);
  assert.deepEqual([await store.asTenant('acme', shop.orders), receipts], [[], []]);
});

test("a tenant sees nothing of another's orders, and has its own stock", async () => {
  await buyTea('acme', 5);
  assert.deepEqual(await store.asTenant('globex', shop.orders), []);
  await buyTea('globex', 5);
});
