import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { createRegistry } from 'leasehold';
import { pgAdapter } from 'leasehold/pg';
import { runExample } from '../run.js';
import type { Db } from '../sql.js';
import { createApp } from './app.js';
import { createShop } from './shop.js';

await runExample(async ({ adapter, dialect, isThrowaway, interrupted }) => {
  const stopped = once(interrupted, 'abort');
  await using registry = createRegistry<Db>();
  const limits = { size: 5, maxWaiting: 200 };
  registry.establish({ ...limits, adapter });
  // With no replica of DATABASE_URL, a second pool on the same database stands in for one.
  const replicaUrl = isThrowaway ? undefined : process.env.REPLICA_URL;
  registry.establish({
    ...limits,
    adapter: replicaUrl ? pgAdapter(replicaUrl) : adapter,
    role: 'reading',
    replica: true,
  });
  const shop = createShop(registry, dialect, `leasehold_example_${randomBytes(6).toString('hex')}`);
  await shop.open();
  try {
    // With no PORT, it takes any that is free.
    const server = createServer(createApp(registry, shop)).listen(Number(process.env.PORT || 0), '127.0.0.1');
    await once(server, 'listening');
    const address = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    console.log(`The shop is at ${address}. Ctrl-C stops it and deletes its data. Try:

  curl ${address}/products
  curl ${address}/orders -H 'content-type: application/json' -d '[{"product":"tea","quantity":2}]'
  curl ${address}/pool

A GET uses the reading role. With a cookie from a write of the last two seconds, it uses the writing role:

  curl -b '' ${address}/orders --json '[{"product":"tea","quantity":1}]' --next -b '' ${address}/pool`);

    await stopped;
    // Requests under way may finish, for a while.
    setTimeout(() => server.closeAllConnections(), 5000).unref();
    await once(server.close(), 'close');
  } finally {
    if (!isThrowaway) await shop.drop();
  }
});
