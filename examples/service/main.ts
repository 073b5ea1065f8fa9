import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { runExample } from '../run.js';
import { openSqliteStore } from '../sqlite-store.js';
import { createApp } from './app.js';
import { createShop } from './shop.js';
import { openStore } from './store.js';

await runExample(async ({ url, adapter, isThrowaway, interrupted }) => {
  const stopped = once(interrupted, 'abort');
  const replicaUrl = (!isThrowaway && process.env.REPLICA_URL) || undefined;
  const store = url ? await openStore(url, replicaUrl) : await openSqliteStore(adapter);
  const shop = createShop(store, (order) => console.log(`Sent the receipt of order ${order.id}.`));
  try {
    // With no PORT, it takes any that is free.
    const server = createServer(createApp(store, shop)).listen(Number(process.env.PORT || 0), '127.0.0.1');
    await once(server, 'listening');
    const address = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    console.log(`The shop is at ${address}. Ctrl-C stops it and deletes its data. Try:

  curl ${address}/products
  curl ${address}/orders -H 'content-type: application/json' -d '[{"product":"tea","quantity":2}]'
  curl ${address}/orders -H 'x-tenant: ${store.tenants.at(-1)}'
  curl ${address}/readyz
  curl ${address}/pool

A GET uses the reading role. With a cookie from a write of the last two seconds, it uses the writing role:

  curl -b '' ${address}/orders --json '[{"product":"tea","quantity":1}]' --next -b '' ${address}/pool`);

    await stopped;
    // Requests under way may finish, for a while.
    setTimeout(() => server.closeAllConnections(), 5000).unref();
    await once(server.close(), 'close');
  } finally {
    await (isThrowaway ? Promise.resolve() : store.drop()).finally(() => store.db.destroy());
  }
});
