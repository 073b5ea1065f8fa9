import { expect, test } from 'vitest';
import { createRegistry, runAsOwner } from '../../../src/index.js';
import { borrow, failureOf, poolOf } from '../support.js';

export const READ_ONLY = { name: 'ReadOnlyError', code: 'LEASEHOLD_READ_ONLY' };

export function guarded(pool) {
  const registry = createRegistry();
  registry.establish(pool);
  return (work, preventWrites = true) => registry.connectedTo({ preventWrites }, work);
}

/** What holds of preventing writes on every database. */
export function preventingWrites(database, server) {
  const { add, read } = database;

  test('a replica refuses a write by every route, reads, and keeps its connection', async () => {
    const pool = poolOf(server.adapter(), { replica: true });
    const id = await borrow(pool, database.idOf);
    const routes = [
      () => borrow(pool, (db) => add(db, 'secret')),
      () => pool.withConnection((db) => add(db, 'secret')),
      () => runAsOwner(async () => add(await pool.connection(), 'secret')),
      () => database.addThroughProxy(pool.proxy(), 'secret'),
      () => guarded(pool)(() => pool.withConnection((db) => add(db, 'secret')), false),
      ...(database.hasTransactions ? [() => pool.transaction((db) => add(db, 'secret'))] : []),
    ];
    for (const route of routes) {
      const error = await failureOf(route);
      expect(error).toMatchObject(READ_ONLY);
      expect(error.message).not.toMatch(/secret/i);
    }
    expect(await pool.withConnection(read)).toEqual([]);
    expect(await borrow(pool, database.idOf)).toBe(id);
    expect(await server.stored()).toEqual([]);
  });

  test('preventWrites is judged at each call, and can be lifted', async () => {
    const pool = poolOf(server.adapter());
    const prevent = guarded(pool);
    await borrow(pool, async (db) => {
      const refused = prevent(() => failureOf(() => add(db, 'no')));
      await add(db, 'beside');
      expect(await refused).toMatchObject(READ_ONLY);
      await prevent(() => prevent(() => add(db, 'lifted'), false));
      expect(await prevent(() => read(db))).toEqual(['beside', 'lifted']);
    });
    expect(await server.stored()).toEqual(['beside', 'lifted']);
  });

  test("preventWrites outlasts a change of shard, and leaves other registries' pools alone", async () => {
    const registry = createRegistry();
    const own = registry.establish(poolOf(server.adapter()));
    const other = createRegistry().establish(poolOf(server.adapter()));
    await registry.connectedTo({ preventWrites: true }, () =>
      registry.connectedTo({ shard: 'default' }, async () => {
        await expect(own.withConnection((db) => add(db, 'own'))).rejects.toMatchObject(READ_ONLY);
        await other.withConnection((db) => add(db, 'other'));
      }),
    );
    expect(await server.stored()).toEqual(['other']);
  });
}
