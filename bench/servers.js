import { startLatencyProxy } from './latency.js';
import { SCHEMA } from './shop.js';

async function postgres() {
  const server = await (await import('../test/support/postgres.ts')).startPostgres();
  await server.query(SCHEMA);
  return server;
}

/** Each gives a `url` and a `stop`. */
export const servers = {
  postgres,
  async distantPostgres() {
    const server = await postgres();
    const proxy = await startLatencyProxy(server.url);
    return { url: proxy.url, stop: () => (proxy.stop(), server.stop()) };
  },
  mariadb: async () => (await import('../test/support/mariadb.ts')).startMariadb(),
};
