import { sql, type Generated, type Kysely } from 'kysely';

export interface Item {
  readonly product: string;
  readonly quantity: number;
}

/** No query names the tenant: the policies below fill it in, and hide all other tenants' rows. */
export interface Tables {
  products: { name: string; stock: number };
  /** `items` is JSON. */
  orders: { id: Generated<number>; items: string };
}

export const TENANTS = ['acme', 'globex'];

const CURRENT_TENANT = sql`nullif(current_setting('app.tenant', true), '')`;

/** Makes the tables in the first schema of the `search_path`. */
export async function createTables(db: Kysely<Tables>): Promise<void> {
  const tenant = sql`tenant text not null default ${CURRENT_TENANT}`;
  await sql`create table products (${tenant}, name text, stock int not null, primary key (tenant, name))`.execute(
    db,
  );
  await sql`create table orders (${tenant}, id int generated always as identity, items text not null)`.execute(
    db,
  );
  for (const table of [sql.table('products'), sql.table('orders')]) {
    // Without `force`, the table's owner would see every row.
    await sql`alter table ${table} enable row level security, force row level security`.execute(db);
    await sql`create policy own_rows on ${table} using (tenant = ${CURRENT_TENANT})`.execute(db);
  }
}

export async function stockUp(db: Kysely<Tables>): Promise<void> {
  const products = [
    { name: 'coffee', stock: 10 },
    { name: 'tea', stock: 5 },
  ];
  await db.insertInto('products').values(products).execute();
}
