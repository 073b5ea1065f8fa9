import { expect, it } from 'vitest';
import { borrow, poolOf, useDatabase } from '../support.js';
import { holders } from './holders.js';
import { lending } from './lending.js';
import { network } from './network.js';
import { nextBorrower } from './next-borrower.js';
import { outcomes } from './outcomes.js';
import { sessions } from './sessions.js';
import { transactions } from './transactions.js';

/** What all the built-in adapters promise, on one of ../databases, with its ../acts. */
export function conformance(kind, acts?) {
  const server = useDatabase(kind);
  lending(kind, server);
  sessions(kind, server);
  if (kind.shown) holders(kind, server);
  if (kind.makeAdapter) network(kind, server);
  if (kind.hasTransactions) transactions(kind, server);
  if (kind.hasTransactions) outcomes(kind, server);
  if (acts) nextBorrower(kind, server, acts);

  it('runs each call through the proxy as a block of its own', async () => {
    const pool = poolOf(server.adapter());
    const proxy = pool.proxy();
    await Promise.all(['a', 'b'].map((name) => kind.addThroughProxy(proxy, name)));
    expect(await server.stored()).toEqual(['a', 'b']);
    expect(pool.stat()).toMatchObject({ busy: 0, idle: 1 });
  });

  it('shares one connection among all borrowers under a pin', async () => {
    const pool = poolOf(server.adapter(), { size: 3 });
    const pin = await pool.pin();
    const id = await borrow(pool, kind.idOf);
    expect(await borrow(pool, () => borrow(pool, kind.idOf))).toBe(id);
    await pin.release();
    expect(await borrow(pool, async (db) => (await kind.idOf(db)) === (await borrow(pool, kind.idOf)))).toBe(
      false,
    );
  });
}
