// Each way to reach PostgreSQL behind the same calls: `lookup`, `join` and `transaction`, which take a key.
// `joined` is the same transaction by the drop-in's `pool.transaction`.
import { SIZE } from './pools.js';
import { SQL } from './shop.js';

const LEASEHOLD_OPTIONS = {
  leasehold: {},
  'leasehold, prepared': { preparedStatements: true },
  'leasehold, prepared and batched': { preparedStatements: true, batchQueries: true },
};

export async function openPool(name, connectionString) {
  if (name === 'postgres.js') return (await import('postgres')).default(connectionString, { max: SIZE });
  const leasehold = LEASEHOLD_OPTIONS[name];
  const { Pool } = await import(leasehold ? 'leasehold/pg' : 'pg');
  return new Pool({
    connectionString,
    max: SIZE,
    connectionTimeoutMillis: 5000,
    ...(leasehold && { leasehold }),
  });
}

const isPostgresJs = (pool) => typeof pool === 'function';

/** postgres.js is given each text as a tagged template, which is its fastest way. */
function template(text) {
  const parts = text.split('$1');
  return Object.assign(parts, { raw: parts });
}

function raw(pool) {
  if (isPostgresJs(pool)) {
    const [lookup, join, visit, slow] = Object.values(SQL).map(template);
    return {
      lookup: (id) => pool(lookup, id),
      join: (id) => pool(join, id),
      slow: () => pool(slow),
      transaction: (id) => pool.begin(async (sql) => (await sql(lookup, id), await sql(visit, id))),
    };
  }
  return {
    lookup: (id) => pool.query(SQL.lookup, [id]),
    join: (id) => pool.query(SQL.join, [id]),
    slow: () => pool.query(SQL.slow),
    async transaction(id) {
      const client = await pool.connect();
      await client.query('begin');
      await client.query(SQL.lookup, [id]);
      await client.query(SQL.visit, [id]);
      await client.query('commit');
      client.release();
    },
    joined: (id) =>
      pool.transaction(async () => (await pool.query(SQL.lookup, [id]), await pool.query(SQL.visit, [id]))),
    async forTenant(id) {
      const tenant = `tenant ${id % 10}`;
      if (pool.withSettings)
        return pool.withSettings({ 'app.tenant': tenant }, () => pool.query(SQL.lookup, [id]));
      const client = await pool.connect();
      await client.query('begin');
      await client.query("select set_config('app.tenant', $1, true)", [tenant]);
      await client.query(SQL.lookup, [id]);
      await client.query('commit');
      client.release();
    },
  };
}

async function drizzle(pool) {
  const [{ eq, sql }, { integer, pgTable, text }, driver] = await Promise.all([
    import('drizzle-orm'),
    import('drizzle-orm/pg-core'),
    import(isPostgresJs(pool) ? 'drizzle-orm/postgres-js' : 'drizzle-orm/node-postgres'),
  ]);
  const table = (name, ...numbers) =>
    pgTable(name, { name: text(), ...Object.fromEntries(['id', ...numbers].map((key) => [key, integer()])) });
  const [regions, customers] = [table('regions'), table('customers', 'region_id', 'visits')];
  const [products, orders] = [
    table('products', 'cents'),
    table('orders', 'customer_id', 'product_id', 'quantity'),
  ];
  const db = driver.drizzle(pool);
  const { id: key, name, visits } = customers;
  const lookup = (on, id) => on.select({ id: key, name, visits }).from(customers).where(eq(key, id));
  async function visit(on, id) {
    await lookup(on, id);
    await on
      .update(customers)
      .set({ visits: sql`visits + 1` })
      .where(eq(key, id));
  }
  const columns = {
    id: orders.id,
    quantity: orders.quantity,
    customer: name,
    region: regions.name,
    product: products.name,
    cents: products.cents,
  };
  return {
    lookup: (id) => lookup(db, id),
    join: (id) =>
      db
        .select(columns)
        .from(orders)
        .innerJoin(customers, eq(key, orders.customer_id))
        .innerJoin(regions, eq(regions.id, customers.region_id))
        .innerJoin(products, eq(products.id, orders.product_id))
        .where(eq(orders.id, id)),
    transaction: (id) => db.transaction((tx) => visit(tx, id)),
    joined: (id) => pool.transaction(() => visit(db, id)),
  };
}

/** Kysely's own dialect for postgres.js takes only its version 3. This one has it prepare, too. */
function asPgPool(sql) {
  return {
    async connect() {
      const held = await sql.reserve();
      const query = async (text, values) => {
        const rows = await held.unsafe(text, values, { prepare: true });
        return { rows, command: rows.command, rowCount: rows.count };
      };
      return { query, release: () => held.release() };
    },
  };
}

async function kysely(pool) {
  const { Kysely, PostgresDialect, sql } = await import('kysely');
  const db = new Kysely({
    dialect: new PostgresDialect({ pool: isPostgresJs(pool) ? asPgPool(pool) : pool }),
  });
  const lookup = (on, id) =>
    on.selectFrom('customers').select(['id', 'name', 'visits']).where('id', '=', id).execute();
  async function visit(on, id) {
    await lookup(on, id);
    await on
      .updateTable('customers')
      .set({ visits: sql`visits + 1` })
      .where('id', '=', id)
      .execute();
  }
  return {
    lookup: (id) => lookup(db, id),
    join: (id) =>
      db
        .selectFrom('orders')
        .innerJoin('customers', 'customers.id', 'customer_id')
        .innerJoin('regions', 'regions.id', 'region_id')
        .innerJoin('products', 'products.id', 'product_id')
        .select([
          'orders.id',
          'quantity',
          'customers.name as customer',
          'regions.name as region',
          'products.name as product',
          'cents',
        ])
        .where('orders.id', '=', id)
        .execute(),
    transaction: (id) => db.transaction().execute((tx) => visit(tx, id)),
    joined: (id) => pool.transaction(() => visit(db, id)),
  };
}

export const clients = { raw, drizzle, kysely };
