import { describe, expect, it } from 'vitest';
import { runAsOwner } from '../../../src/index.js';
import { borrow, ENDED, failureOf, poolOf } from '../support.js';

/** What every adapter does with a lease. `kind` is one of ../databases, and `server` is it, started. */
export function lending(kind, server) {
  const { add, read, begin, idOf, setSetting, getSetting } = kind;

  describe('lending', () => {
    it('lends the same connection again after a clean checkin, at once', async () => {
      const pool = poolOf(server.adapter());
      const id = await borrow(pool, async (db) => (await add(db, 'a'), idOf(db)));
      expect(pool.connections().map(({ state }) => state)).toEqual(['idle']);
      expect(await borrow(pool, idOf)).toBe(id);
      expect(await server.stored()).toEqual(['a']);
    });

    it('refuses a view after its lease, before anything reaches the database', async () => {
      const pool = poolOf(server.adapter());
      const stale = await borrow(pool, (db) => db);
      expect(await failureOf(() => add(stale, 'late'))).toMatchObject(ENDED);
      expect(await borrow(pool, read)).toEqual([]);
    });

    it('undoes a transaction left open, and keeps the connection', async () => {
      const pool = poolOf(server.adapter());
      const id = await borrow(pool, idOf);
      await borrow(pool, async (db) => (await begin(db), add(db, 'abandoned')));
      await borrow(pool, (db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
      expect(await borrow(pool, idOf)).toBe(id);
    });

    it('undoes a transaction left failed', async () => {
      const pool = poolOf(server.adapter());
      await borrow(pool, async (db) => {
        await begin(db);
        await add(db, 'abandoned');
        await failureOf(() => kind.fail(db));
      });
      await borrow(pool, (db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });

    it('undoes a transaction whose beginning was not even awaited', async () => {
      const pool = poolOf(server.adapter());
      await borrow(pool, (db) => void begin(db));
      await borrow(pool, (db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });

    it('cleans the connection of an aborted owner, and shuts that owner out', async () => {
      const pool = poolOf(server.adapter());
      const controller = new AbortController();
      let outcome;
      const work = async () => {
        const db = await pool.connection();
        await begin(db);
        await add(db, 'abandoned');
        controller.abort();
        outcome = failureOf(() => add(db, 'late'));
      };
      await runAsOwner(work, { signal: controller.signal }).catch(() => {});
      expect(await outcome).toMatchObject(ENDED);
      await borrow(pool, (db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });

    it('keeps the connection after an ordinary error', async () => {
      const pool = poolOf(server.adapter());
      const id = await borrow(pool, idOf);
      expect(await failureOf(() => borrow(pool, kind.fail))).not.toMatchObject(ENDED);
      expect(await borrow(pool, idOf)).toBe(id);
    });

    it('keeps session settings by default, also over a cleaning', async () => {
      const pool = poolOf(server.adapter());
      await borrow(pool, async (db) => (await setSetting(db, 7), begin(db)));
      expect(await borrow(pool, getSetting)).toBe(7);
    });

    it('wipes session settings with resetSession, at every checkin', async () => {
      const pool = poolOf(server.adapter({ resetSession: true }));
      for (const value of [7, 8]) {
        await borrow(pool, (db) => setSetting(db, value));
        expect(await borrow(pool, getSetting)).toBe(0);
      }
    });

    it('keeps what onConnect set up, with resetSession too', async () => {
      const pool = poolOf(server.adapter({ resetSession: true }), { onConnect: (db) => setSetting(db, 5) });
      await borrow(pool, async (db) => (await setSetting(db, 7), await begin(db), add(db, 'abandoned')));
      expect(await borrow(pool, getSetting)).toBe(5);
      expect(await server.stored()).toEqual([]);
    });

    it('passes a ping', async () => {
      const pool = poolOf(server.adapter(), { verifyAfterMs: 0 });
      expect(await borrow(pool, idOf)).toBe(await borrow(pool, idOf));
    });

    it('hands a removed connection over in working order', async () => {
      const adapter = server.adapter();
      const pool = poolOf(adapter);
      const own = await pool.remove(await pool.checkout());
      await pool.close();
      await add(own, 'mine');
      expect(await server.stored()).toEqual(['mine']);
      await adapter.disconnect(own);
    });

    it('refuses an unknown adapter option, and names it', () => {
      expect(() => server.adapter({ size: 3 })).toThrow(/unknown option "size"/);
      expect(() => server.adapter({ resetSession: 'yes' })).toThrow(/true or false/);
    });
  });
}
