import type { Registry } from 'leasehold';
import { SERIAL_KEY, type Db, type Dialect } from '../sql.js';

export interface Item {
  readonly product: string;
  readonly quantity: number;
}

interface OrderRow {
  readonly id: number;
  readonly items: string;
}

const orderOf = ({ id, items }: OrderRow): { id: number; items: Item[] } => ({
  id,
  items: JSON.parse(items),
});

export class OutOfStockError extends Error {}

/** A shop's queries. The names of its tables begin with `prefix`, which must be a plain SQL name. */
export function createShop(registry: Registry<Db>, dialect: Dialect, prefix: string) {
  // The pool of the request's role. Each call borrows a connection just for itself, unless it is made inside a
  // transaction, which it then joins.
  const db = () => registry.get().proxy();

  async function takeFromStock({ product, quantity }: Item): Promise<void> {
    const { rows } = await db().query(
      `update ${prefix}_products set stock = stock - $2 where name = $1 and stock >= $2 returning stock`,
      [product, quantity],
    );
    if (rows.length === 0) throw new OutOfStockError(`There is not enough ${product} in stock.`);
  }

  return {
    open: () =>
      registry.get().transaction(async () => {
        await db().query(`create table ${prefix}_products (name text primary key, stock int not null)`);
        await db().query(`create table ${prefix}_orders (id ${SERIAL_KEY[dialect]}, items text not null)`);
        await db().query(`insert into ${prefix}_products values ('coffee', 10), ('tea', 5)`);
      }),

    drop: () => db().query(`drop table ${prefix}_products, ${prefix}_orders`),

    products: async () => (await db().query(`select * from ${prefix}_products order by name`)).rows,

    orders: async () =>
      (await db().query<OrderRow>(`select * from ${prefix}_orders order by id`)).rows.map(orderOf),

    /** All of the order, or none of it. */
    placeOrder: (items: Item[]) =>
      registry.get().transaction(async () => {
        // In one order, or two buyers could each hold a row that the other is waiting for.
        const sorted = items.toSorted((a, b) => a.product.localeCompare(b.product));
        for (const item of sorted) await takeFromStock(item);
        const insert = `insert into ${prefix}_orders (items) values ($1) returning *`;
        return orderOf((await db().query<OrderRow>(insert, [JSON.stringify(items)])).rows[0]!);
      }),
  };
}

export type Shop = ReturnType<typeof createShop>;
