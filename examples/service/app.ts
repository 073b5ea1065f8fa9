import express, { type ErrorRequestHandler, type Express } from 'express';
import { ConnectionTimeoutError, OwnerEndedError, QueueFullError } from 'leasehold';
import { expressOwner } from 'leasehold/http';
import type { Item } from './schema.js';
import { OutOfStockError, type Shop } from './shop.js';
import type { Store } from './store.js';

function isItem(value: unknown): value is Item {
  const { product, quantity = 0 } = (value ?? {}) as Partial<Item>;
  const isName = typeof product === 'string' && !product.includes('\0');
  return isName && Number.isInteger(quantity) && quantity >= 1 && quantity <= 1000;
}

const onError: ErrorRequestHandler = (error, _request, response, next) => {
  if (response.headersSent) return next(error);
  // The client hung up while it was waiting for a connection.
  if (error instanceof OwnerEndedError) return response.end();
  if (error instanceof OutOfStockError) return response.status(409).json({ error: error.message });
  if (error.expose) return response.status(error.status).json({ error: error.message });
  console.error(error);
  const isOverload = error instanceof ConnectionTimeoutError || error instanceof QueueFullError;
  response
    .status(isOverload ? 503 : 500)
    .json({ error: isOverload ? 'Try again soon.' : 'Something broke.' });
};

export function createApp(store: Store, shop: Shop): Express {
  const { registry, tenants } = store;
  const app = express();

  // A restart does not mend a database, so only readiness asks for it.
  app.get('/livez', (_request, response) => response.end());
  app.get('/readyz', async (_request, response) => {
    const checks = await Promise.allSettled(
      ['writing', 'reading'].map((role) => registry.get({ role }).ready({ timeoutMs: 2000 })),
    );
    response.sendStatus(checks.every(({ status }) => status === 'fulfilled') ? 200 : 503);
  });

  // Each request is an owner: a timeout names the requests that hold the connections, and a client who hangs up
  // leaves the queue. A GET reads from the replica, unless its client has written in the last two seconds.
  app.use(expressOwner({ readFromReplica: { registry } }), express.json());

  // A real service takes the tenant from the login, and never from a header that the client can choose.
  app.use((request, response, next) => {
    const tenant = request.get('x-tenant') ?? tenants[0]!;
    if (tenants.includes(tenant)) return store.asTenant(tenant, () => next());
    response.status(404).json({ error: `The tenants are: ${tenants.join(', ')}.` });
  });

  app.get('/products', async (_request, response) => response.json(await shop.products()));
  app.get('/orders', async (_request, response) => response.json(await shop.orders()));
  app.get('/pool', (_request, response) => {
    const pool = registry.get();
    response.json({ role: pool.role, ...pool.stat() });
  });
  app.post('/orders', async (request, response) => {
    const items: unknown = request.body;
    if (Array.isArray(items) && items.length > 0 && items.every(isItem)) {
      return response.status(201).json(await shop.placeOrder(items));
    }
    response
      .status(400)
      .json({ error: 'Send JSON such as [{ "product": "tea", "quantity": 1 }], up to 1000 of each.' });
  });

  return app.use(onError);
}
