// Lets the shop run on a machine with only Node. SQLite has no row-level security, so there is only one tenant.
import { Kysely, PostgresDialect, sql, type PostgresPool } from 'kysely';
import { createRegistry, type Adapter } from 'leasehold';
import { stockUp, TENANTS, type Tables } from './service/schema.js';
import type { Store } from './service/store.js';
import type { Db } from './sql.js';

export async function openSqliteStore(adapter: Adapter<Db>): Promise<Store> {
  const registry = createRegistry<Db>();
  const writer = registry.establish({ adapter });
  registry.establish({ adapter, role: 'reading', replica: true });

  // As much of a pg pool as Kysely uses here. A call through `proxy()` joins the transaction that it is made in.
  const client = {
    query: (text: string, values: unknown[]) => registry.get().proxy().query(text, values),
    release() {},
  };
  const pool = { connect: async () => client, end: () => registry.close() } as unknown as PostgresPool;
  const db = new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) });

  await sql`create table products (name text primary key, stock int not null)`.execute(db);
  await sql`create table orders (id integer primary key, items text not null)`.execute(db);
  await stockUp(db);
  return {
    registry: registry as Store['registry'],
    db,
    tenants: TENANTS.slice(0, 1),
    asTenant: async (_tenant, work) => work(),
    transaction: (work) => writer.transaction(work),
    afterCommit: (job) => writer.afterCommit(job),
    async drop() {
      for (const table of ['products', 'orders']) await db.schema.dropTable(table).execute();
    },
  };
}
