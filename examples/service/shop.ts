import type { Item } from './schema.js';
import type { Store } from './store.js';

export interface Order {
  readonly id: number;
  readonly items: Item[];
}

export class OutOfStockError extends Error {}

const orderOf = ({ id, items }: { id: number; items: string }): Order => ({ id, items: JSON.parse(items) });

/** A shop's queries. None of them knows of tenants, replicas or the transaction that it runs in. */
export function createShop(store: Store, sendReceipt: (order: Order) => unknown) {
  const { db } = store;

  async function takeFromStock({ product, quantity }: Item): Promise<void> {
    const left = await db
      .updateTable('products')
      .set((column) => ({ stock: column('stock', '-', quantity) }))
      .where('name', '=', product)
      .where('stock', '>=', quantity)
      .returning('stock')
      .executeTakeFirst();
    if (!left) throw new OutOfStockError(`There is not enough ${product} in stock.`);
  }

  async function addOrder(items: Item[]): Promise<Order> {
    const insert = db.insertInto('orders').values({ items: JSON.stringify(items) });
    const order = orderOf(await insert.returning(['id', 'items']).executeTakeFirstOrThrow());
    store.afterCommit(() => sendReceipt(order));
    return order;
  }

  return {
    products: () => db.selectFrom('products').select(['name', 'stock']).orderBy('name').execute(),

    orders: async () =>
      (await db.selectFrom('orders').select(['id', 'items']).orderBy('id').execute()).map(orderOf),

    /** All of the order and its receipt, or none of it. */
    placeOrder: (items: Item[]) =>
      store.transaction(async () => {
        const order = await addOrder(items);
        // In one order, or two buyers could each hold a row that the other is waiting for.
        for (const item of items.toSorted((a, b) => a.product.localeCompare(b.product)))
          await takeFromStock(item);
        return order;
      }),
  };
}

export type Shop = ReturnType<typeof createShop>;
