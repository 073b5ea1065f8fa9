import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { createPool } from 'leasehold';
import { runExample } from '../run.js';
import { createApp } from './app.js';
import { createShop } from './shop.js';

await runExample(async ({ adapter, dialect, isThrowaway, interrupted }) => {
  const stopped = once(interrupted, 'abort');
  await using pool = createPool({ adapter, size: 5, maxWaiting: 200 });
  const shop = createShop(pool, dialect, `leasehold_example_${randomBytes(6).toString('hex')}`);
  await shop.open();
  try {
    // With no PORT, it takes any that is free.
    const server = createServer(createApp(pool, shop)).listen(Number(process.env.PORT || 0), '127.0.0.1');
    await once(server, 'listening');
    const address = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    console.log(`The shop is at ${address}. Ctrl-C stops it and deletes its data. Try:

  curl ${address}/products
  curl ${address}/orders -H 'content-type: application/json' -d '[{"product":"tea","quantity":2}]'
  curl ${address}/pool`);

    await stopped;
    // Requests under way may finish, for a while.
    setTimeout(() => server.closeAllConnections(), 5000).unref();
    await once(server.close(), 'close');
  } finally {
    if (!isThrowaway) await shop.drop();
  }
});
