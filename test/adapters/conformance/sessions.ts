import { describe, expect, it, vi } from 'vitest';
import { runAsOwner } from '../../../src/index.js';
import { borrow, eventually, failureOf, poolOf, statesOf, takeFrom } from '../support.js';

/** The ways in which the pool takes a lease from a borrower who has done `use`. */
const TAKINGS = {
  'was aborted': takeFrom,
  'ended without releasing': (pool, use) =>
    runAsOwner(async () => void (await use((await pool.checkout()).connection))),
  async 'forgot it'(pool, use) {
    await pool.checkout().then(async ({ connection }) => void (await use(connection)));
    await eventually(async () => {
      globalThis.gc();
      await pool.reap();
      expect(pool.stat()).toMatchObject({ busy: 0, dead: 0 });
    });
  },
};

/** What of one borrower's session may reach the next. */
export function sessions(kind, server) {
  const { add, read, idOf, setSetting, getSetting, takeLock, goElsewhere, readThroughCache } = kind;

  describe.each(Object.entries(TAKINGS))('a lease whose owner %s', (_, take) => {
    it('is wiped without resetSession, and keeps what onConnect set up', async () => {
      const pool = poolOf(server.adapter(), { onConnect: (db) => setSetting(db, 5) });
      await take(pool, (db) => setSetting(db, 7));
      expect(await borrow(pool, getSetting)).toBe(5);
    });

    if (takeLock) {
      it('lets go of its locks', async () => {
        await take(poolOf(server.adapter()), (db) =>
          eventually(async () => expect(await takeLock(db)).toBe(1)),
        );
        const rival = poolOf(server.adapter());
        await eventually(async () => expect(await borrow(rival, takeLock)).toBe(1));
      });
    }
  });

  describe("resetSession: 'auto'", () => {
    function autoPool() {
      const onConnect = vi.fn((db) => setSetting(db, 5));
      return { onConnect, pool: poolOf(server.adapter({ resetSession: 'auto' }), { onConnect }) };
    }

    it('wipes after each lease that changed the session, awaited or not', async () => {
      const { pool } = autoPool();
      for (const change of [(db) => setSetting(db, 7), (db) => void setSetting(db, 8)]) {
        await borrow(pool, change);
        expect(await borrow(pool, getSetting)).toBe(5);
      }
    });

    it('costs nothing after reads, writes and errors, also once it has wiped', async () => {
      const { pool, onConnect } = autoPool();
      await borrow(pool, (db) => setSetting(db, 7));
      for (const use of [read, idOf, (db) => add(db, 'a@b.c'), (db) => failureOf(() => kind.fail(db))]) {
        await borrow(pool, use);
        expect(statesOf(pool)).toEqual(['idle']);
      }
      expect(onConnect).toHaveBeenCalledTimes(2);
    });

    it('only rolls back a transaction left open', async () => {
      const { pool, onConnect } = autoPool();
      await borrow(pool, async (db) => (await kind.begin(db), add(db, 'abandoned')));
      expect(await borrow(pool, read)).toEqual([]);
      expect(onConnect).toHaveBeenCalledOnce();
    });

    if (kind.hasTransactions) {
      it("costs nothing after the pool's own transactions", async () => {
        const { pool, onConnect } = autoPool();
        await pool.transaction(read, { readOnly: true, isolation: 'serializable' });
        await pool.transaction(async (db) => {
          await add(db, 'a');
          await failureOf(() => pool.transaction((inner) => add(inner, 'a')));
        });
        expect(await borrow(pool, read)).toEqual(['a']);
        expect(onConnect).toHaveBeenCalledOnce();
      });
    }

    if (takeLock) {
      it('lets go of a lock that a query took', async () => {
        await borrow(autoPool().pool, (db) => eventually(async () => expect(await takeLock(db)).toBe(1)));
        const rival = poolOf(server.adapter());
        await eventually(async () => expect(await borrow(rival, takeLock)).toBe(1));
      });
    }
  });

  if (goElsewhere) {
    describe.each([false, true, 'auto'])("the driver's cache, with resetSession: %s", (resetSession) => {
      const cachingPool = () => poolOf((server.cachingAdapter ?? server.adapter)({ resetSession }));
      const readElsewhere = async (db) => (await goElsewhere(db), readThroughCache(db));

      it('never answers from the database that the last borrower chose', async () => {
        const pool = cachingPool();
        await borrow(pool, (db) => add(db, 'home'));
        expect(await borrow(pool, readElsewhere)).toEqual(['elsewhere']);
        expect(await borrow(pool, readThroughCache)).toEqual(['home']);
      });

      it('never answers from the database that this borrower has left', async () => {
        const pool = cachingPool();
        await borrow(pool, readThroughCache);
        expect(await borrow(pool, readElsewhere)).toEqual(['elsewhere']);
      });
    });
  }
}
