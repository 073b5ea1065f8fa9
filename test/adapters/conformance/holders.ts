import { inspect } from 'node:util';
import { describe, expect, it } from 'vitest';
import { borrow, eventually, failureOf, poolOf } from '../support.js';

/** What the pool can tell of a connection's holder. `kind.shown` has the statements as it should give them. */
export function holders(kind, server) {
  const { add, begin, idOf, shown } = kind;

  describe('a holder', () => {
    it('is shown with its transaction, its last statement and the id of its session, and with no value', async () => {
      const pool = poolOf(server.adapter());
      const { connection } = await pool.checkout();
      const session = kind.makeAdapter && { serverId: await idOf(connection) };
      await begin(connection);
      await add(connection, 'hunter2');
      const expected = { statement: shown.add, running: false, inTransaction: true, ...session };
      expect(pool.connections()).toMatchObject([expected]);

      const error = await failureOf(() => pool.checkout({ timeoutMs: 30 }));
      expect(error.details).toMatchObject({ likelyCause: 'open-transaction', holders: [expected] });
      expect(error.message).toContain(shown.add);
      expect(inspect(error, { depth: 10 })).not.toContain('hunter2');
    });

    it('is shown without the literals in its statement, also if that failed', async () => {
      const pool = poolOf(server.adapter());
      const { connection } = await pool.checkout();
      await failureOf(() => kind.failWith(connection, 'hunter2'));
      await eventually(() =>
        expect(pool.connections()).toMatchObject([{ statement: shown.fail, running: false }]),
      );
    });

    it("is not shown with the last holder's statement, nor with the pool's own", async () => {
      const pool = poolOf(server.adapter(), { verifyAfterMs: 0 });
      await borrow(pool, async (db) => (await begin(db), add(db, 'a')));
      await pool.checkout();
      expect(pool.connections()).toMatchObject([
        { statement: undefined, running: false, inTransaction: false },
      ]);
    });

    if (kind.runSlowly) {
      it('is shown with the statement that runs, and not with one that is queued behind it', async () => {
        const pool = poolOf(server.adapter());
        const { connection } = await pool.checkout();
        for (const call of [kind.runSlowly(connection), add(connection, 'a')]) call.catch(() => {});
        const { details } = await failureOf(() => pool.checkout({ timeoutMs: 30 }));
        expect(details).toMatchObject({
          likelyCause: 'slow-statements',
          holders: [{ statement: shown.slow, running: true }],
        });
      });
    }
  });
}
