import { describe, expect, it } from 'vitest';
import { runAsOwner } from '../../../src/index.js';
import { borrow, ENDED, eventually, failureOf, poolOf, proxyTo, ROLLED_BACK, UNKNOWN } from '../support.js';

const failure = new Error('The borrower gives up.');

/** What a transaction says when something other than the pool has ended it. */
export function outcomes(kind, server) {
  const { add, commit, begin, rollBack } = kind;

  describe('a transaction that the pool did not end', () => {
    it.each([
      ['a COMMIT by hand', commit],
      ['a COMMIT and a BEGIN by hand', async (db) => (await commit(db), begin(db))],
    ])('keeps nothing, if it throws after %s', async (_, end) => {
      const pool = poolOf(server.adapter());
      const work = async (db) => (await add(db, 'before'), await end(db), Promise.reject(failure));
      await expect(pool.transaction(work)).rejects.toBe(failure);
      await borrow(pool, (db) => add(db, 'next'));
      expect(await server.stored()).toEqual(['next']);
    });

    it('keeps nothing if its owner is aborted after a COMMIT by hand', async () => {
      const [pool, controller] = [poolOf(server.adapter()), new AbortController()];
      const work = async (db) => (await add(db, 'before'), await commit(db), controller.abort());
      let outcome;
      const run = () => (outcome = failureOf(() => pool.transaction(work)));
      await runAsOwner(run, { signal: controller.signal }).catch(() => {});
      expect(await outcome).toMatchObject({ ...ENDED, reason: 'owner-aborted' });
      expect(await server.stored()).toEqual([]);
    });

    it('keeps nothing that was written after a ROLLBACK by hand', async () => {
      const work = async (db) => {
        await add(db, 'before');
        await rollBack(db);
        await add(db, 'after').catch(() => {});
      };
      await expect(poolOf(server.adapter()).transaction(work)).rejects.toMatchObject(ROLLED_BACK);
      expect(await server.stored()).toEqual([]);
    });

    if (kind.makeAdapter) {
      it('says that it cannot know, if its COMMIT gets no answer', async () => {
        const proxy = await proxyTo(server.port);
        const pool = poolOf(kind.makeAdapter(proxy.reroute(server.url)));
        const outcome = failureOf(() =>
          pool.transaction(async (db) => (await add(db, 'a'), proxy.silence())),
        );
        await eventually(() => expect(proxy.stalledSockets()).toBe(1));
        proxy.cut();
        expect(await outcome).toMatchObject(UNKNOWN);
      });
    }
  });
}
