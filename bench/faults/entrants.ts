// Each pool behind the calls of pg.Pool.
import type pg from 'pg';
import type { PoolConfig } from '../../src/integrations/pg-pool/index.js';

type Queryable = Pick<pg.ClientBase, 'query'>;

export interface Entrant {
  open(options?: PoolConfig): pg.Pool;
  /** Runs a serializable transaction, in the best way that the pool offers. */
  serializable(pool: pg.Pool, work: (db: Queryable) => Promise<void>): Promise<void>;
  /** A pool for each tenant, under one cap if there is such a thing. */
  openTenants(count: number): Queryable[];
}

function withoutHelp(open: Entrant['open']): Entrant {
  return {
    open,
    openTenants: (count) => Array.from({ length: count }, () => open()),
    async serializable(pool, work) {
      const client = await pool.connect();
      try {
        await client.query('begin isolation level serializable');
        await work(client);
      } finally {
        await client.query('commit').finally(() => client.release());
      }
    },
  };
}

function asPg(sql) {
  return {
    on() {
      return this;
    },
    async query(config, values) {
      const query = sql.unsafe(config.text ?? config, values);
      config.signal?.addEventListener('abort', () => query.cancel());
      return { rows: await query };
    },
    connect: async () => asPg(await sql.reserve()),
    release: () => sql.release(),
    end: () => sql.end(),
  };
}

export const entrants: Record<string, (server: pg.ClientConfig) => Promise<Entrant>> = {
  async 'pg.Pool'(server) {
    const { Pool } = await import('pg');
    return withoutHelp((options) => new Pool({ ...server, ...options }));
  },

  async 'postgres.js'(server) {
    const { default: postgres } = await import('postgres');
    return withoutHelp(({ connectionString, port = server.port, max = 10 } = {}) =>
      asPg(connectionString ? postgres(connectionString) : postgres({ ...server, port, max })),
    );
  },

  async Leasehold(server) {
    const { createRegistry } = await import('../../src/index.js');
    const { Pool, pgAdapter } = await import('../../src/integrations/pg-pool/index.js');
    return {
      open: (options) => new Pool({ ...server, ...options }),
      serializable: (pool, work) =>
        pool.leasehold.transaction(work, { isolation: 'serializable', retries: 10 }),
      openTenants(count) {
        const registry = createRegistry({ maxConnections: 20 });
        return Array.from({ length: count }, (_, tenant) =>
          registry.establish({ adapter: pgAdapter(server), shard: `tenant ${tenant}` }).proxy(),
        );
      },
    };
  },
};
