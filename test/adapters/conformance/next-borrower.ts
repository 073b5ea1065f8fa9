import fc from 'fast-check';
import { expect, it } from 'vitest';
import { borrow, poolOf, takeFrom } from '../support.js';

const SEED = Number(process.env.SEED || 1);
const RUNS = Number(process.env.RUNS || 40);

const giveUp = (use) => async (db) => (await use(db), Promise.reject(new Error('The borrower gives up.')));

const LEAVINGS = {
  releases: borrow,
  throws: (pool, use) => pool.withConnection(giveUp(use)),
  'is aborted': takeFrom,
  async discards(pool, use) {
    const lease = await pool.checkout();
    await use(lease.connection);
    lease.discard();
  },
  commits: (pool, use) => pool.transaction(use),
  'rolls back': (pool, use) => pool.transaction(giveUp(use)),
};

/**
 * `acts` names the things that a first borrower may do, `echo(db, text)` has the server repeat a text by each of
 * the driver's routes, and `sessionOf(db)` describes all of a session that a borrower can see.
 */
export function nextBorrower(kind, server, { acts, echo, sessionOf, adapterFor }) {
  const leavings = Object.keys(LEAVINGS).slice(0, kind.hasTransactions ? undefined : -2);
  const stories = fc.record({
    resetSession: fc.constantFrom(false, true, 'auto'),
    steps: fc.array(fc.record({ act: fc.constantFrom(...Object.keys(acts)), isAwaited: fc.boolean() }), {
      minLength: 1,
      maxLength: 6,
    }),
    leaving: fc.constantFrom(...leavings),
  });

  async function play({ resetSession, steps, leaving }) {
    await server.clear();
    const onConnect = (db) => kind.setSetting(db, 5);
    const pool = poolOf(adapterFor(server, { resetSession }), { onConnect });
    try {
      await borrow(pool, (db) => echo(db, 'first'));
      const fresh = await borrow(pool, sessionOf);
      const use = async (db) => {
        for (const { act, isAwaited } of steps) {
          const done = (async () => acts[act](db, server))().catch(() => {});
          // An act may never end, as behind a stream that nobody reads.
          if (isAwaited) await Promise.race([done, new Promise((resolve) => setTimeout(resolve, 50))]);
        }
      };
      await LEAVINGS[leaving](pool, use).catch(() => {});

      await borrow(pool, async (db) => {
        expect(new Set(await echo(db, 'second'))).toEqual(new Set(['second']));
        if (resetSession || leaving === 'is aborted') expect(await sessionOf(db)).toEqual(fresh);
        await kind.add(db, 'second');
        expect(await server.stored()).toContain('second');
      });
    } finally {
      await pool.close({ timeoutMs: 1 });
    }
  }

  it(
    'gives the next borrower its own answers and commits, and with resetSession a fresh session, whatever the last did',
    () => fc.assert(fc.asyncProperty(stories, play), { seed: SEED, numRuns: RUNS }),
    Math.max(60_000, RUNS * 300),
  );
}
