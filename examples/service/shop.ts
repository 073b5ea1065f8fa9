import type { Pool } from 'leasehold';
import type { Client } from 'pg';

export interface Item {
  readonly product: string;
  readonly quantity: number;
}

export class OutOfStockError extends Error {}

/** A shop's queries. Its tables are in `schema`, which must be a plain SQL name. */
export function createShop(pool: Pool<Client>, schema: string) {
  // Each call borrows a connection just for itself, unless it is made inside a transaction, which it then joins.
  const db = pool.proxy();

  async function takeFromStock({ product, quantity }: Item): Promise<void> {
    const { rowCount } = await db.query(
      `update ${schema}.products set stock = stock - $2 where name = $1 and stock >= $2`,
      [product, quantity],
    );
    if (rowCount === 0) throw new OutOfStockError(`There is not enough ${product} in stock.`);
  }

  return {
    open: () =>
      db.query(`
        create schema ${schema};
        create table ${schema}.products (name text primary key, stock int not null);
        create table ${schema}.orders (id int generated always as identity primary key, items jsonb not null);
        insert into ${schema}.products values ('coffee', 10), ('tea', 5)`),

    drop: () => db.query(`drop schema ${schema} cascade`),

    products: async () => (await db.query(`select * from ${schema}.products order by name`)).rows,

    orders: async () => (await db.query(`select * from ${schema}.orders order by id`)).rows,

    /** All of the order, or none of it. */
    placeOrder: (items: Item[]) =>
      pool.transaction(async () => {
        // In one order, or two buyers could each hold a row that the other is waiting for.
        const sorted = items.toSorted((a, b) => a.product.localeCompare(b.product));
        for (const item of sorted) await takeFromStock(item);
        const insert = `insert into ${schema}.orders (items) values ($1) returning *`;
        return (await db.query(insert, [JSON.stringify(items)])).rows[0];
      }),
  };
}

export type Shop = ReturnType<typeof createShop>;
