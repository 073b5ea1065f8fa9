import { expect, vi } from 'vitest';
import { LeaseEndedError, runAsOwner, TransactionRolledBackError, type Pool } from '../../../src/index.js';
import { failureOf } from '../shared/plain-pool.js';

/** What a mishap has to work with. It happens right under a pin, while nothing else runs. */
export interface Scene {
  readonly pool: Pool<unknown>;
  /** True for a server, which has READ ONLY in its SQL and whose calls can wait. */
  readonly canWait: boolean;
  run(db: unknown, sql: string): unknown;
  /** Gives the text that inserts a new row. The row must be there afterwards exactly if it `stays`. */
  insert(stays: boolean): string;
}

const oneOf = <T>(choice: number, choices: T[]) => choices[choice % choices.length];

async function runAll({ run }: Scene, db: unknown, ...texts: string[]) {
  for (const text of texts) await run(db, text);
}

async function impatiently({ pool }: Scene, work: () => unknown) {
  const usualMs = pool.checkoutTimeoutMs;
  pool.checkoutTimeoutMs = 1;
  return failureOf(work).finally(() => (pool.checkoutTimeoutMs = usualMs));
}

/** The ways in which a borrower's transaction or a pin goes wrong. `choice` picks among those of one kind. */
export const MISHAPS: Record<string, (scene: Scene, choice: number) => Promise<unknown>> = {
  async 'a write in a read-only transaction'(scene, choice) {
    const { pool, run, insert, canWait } = scene;
    const write = (db: unknown) => run(db, insert(false));
    const byHand = (text: string) => async () => {
      await using lease = await pool.checkout();
      await run(lease.connection, text);
      await write(lease.connection);
    };
    const ways = [
      () => pool.transaction(write, { readOnly: true }),
      () => pool.transaction(() => pool.transaction(write), { readOnly: true }),
      byHand('begin read only'),
      byHand('begin; set transaction read only'),
      () => pool.transaction(async (db) => (await run(db, 'set transaction read only'), write(db))),
    ];
    expect((await failureOf(oneOf(choice, canWait ? ways : ways.slice(0, 2))))?.message).toMatch(/read-only/);
    await pool.transaction((db) => run(db, insert(true)), { isolation: 'serializable' });
  },

  async 'a BEGIN or a ROLLBACK alone in transaction()'(scene, choice) {
    const [sql, why] = oneOf(choice, [
      ['begin', /had no COMMIT/],
      ['rollback', /ROLLBACK with no BEGIN/],
    ] as const);
    const work = (db: unknown) => runAll(scene, db, scene.insert(false), sql, scene.insert(false));
    const error = await failureOf(() => scene.pool.transaction(work));
    expect(error).toBeInstanceOf(TransactionRolledBackError);
    expect(error.message).toMatch(why);
  },

  async 'statements out of place'(scene, choice) {
    const { insert } = scene;
    const stays = choice % 2 === 0;
    await using lease = await scene.pool.checkout();
    await runAll(scene, lease.connection, insert(true), 'rollback', 'begin', insert(stays), 'begin');
    await runAll(scene, lease.connection, insert(stays), stays ? 'commit' : 'rollback', 'rollback');
  },

  async 'a transaction in one text'({ pool, run, insert }, choice) {
    await using lease = await pool.checkout();
    const end = oneOf(choice, ['commit', 'rollback', 'select nonsense; commit']);
    const error = await failureOf(() => run(lease.connection, `begin; ${insert(end === 'commit')}; ${end}`));
    expect(error !== undefined).toBe(end.includes('nonsense'));
    if (error) await run(lease.connection, 'rollback');
  },

  async 'a BEGIN that gets no turn'(scene, choice) {
    const { pool, run, insert } = scene;
    if (choice % 2 === 0) {
      await using first = await pool.checkout();
      await using second = await pool.checkout();
      await runAll(scene, first.connection, 'begin', insert(true));
      const begun = impatiently(scene, () => run(second.connection, 'begin'));
      const behind = scene.canWait && failureOf(() => run(second.connection, 'select 1'));
      expect((await begun).message).toMatch(/nder a pin/);
      if (behind) expect(await behind).toBe(await begun);
      return await runAll(scene, first.connection, 'commit');
    }
    const whole = pool.transaction(async (db) => {
      await runAll(scene, db, 'begin', insert(false));
      await impatiently(scene, () => run(db, 'begin'));
      await run(db, 'commit');
    });
    await expect(whole).rejects.toThrow(/never got its turn/);
  },

  async 'a write beside a transaction'(scene, choice) {
    const { pool, run, insert, canWait } = scene;
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const usualMs = pool.checkoutTimeoutMs;
    await using first = await pool.checkout();
    await using second = await pool.checkout();
    await runAll(scene, first.connection, 'begin', insert(false));
    // One that the transaction awaits, or that cannot wait, can only be made within it.
    const joins = choice % 2 === 1 || !canWait;
    if (joins) pool.checkoutTimeoutMs = 10;
    const sent = [insert(!joins), 'select 1', insert(!joins)].map((text) => run(second.connection, text));
    if (joins) await Promise.all(sent);
    else sent.push(...['begin', insert(false), 'rollback'].map((text) => run(second.connection, text)));
    pool.checkoutTimeoutMs = usualMs;
    await run(first.connection, 'rollback');
    await Promise.all(sent);
    const warnings = warn.mock.calls.filter(([, { code }]) => code === 'LEASEHOLD_WRITE_LOST');
    warn.mockRestore();
    expect(warnings.map(([message]) => message)).toEqual(joins ? [expect.stringMatching(/rolled back/)] : []);
  },

  async 'a write that is meant to outlive a transaction'({ pool, run, insert }, choice) {
    const commits = choice % 2 === 0;
    const outcome = pool.transaction(async () => {
      await using lease = await pool.checkout();
      await run(lease.connection, insert(commits));
      await runAsOwner(async () => run(await pool.connection(), insert(commits)));
      if (!commits) throw new Error('The borrower gives up.');
    });
    expect((await failureOf(() => outcome))?.message).toBe(commits ? undefined : 'The borrower gives up.');
  },

  async 'a pin that is released over open work'(scene, choice) {
    const { pool, run, insert } = scene;
    await using bystander = await pool.checkout();
    await using older = await pool.checkout();
    const pin = await pool.pin();
    await using newer = await pool.checkout();
    let resume = () => {};
    let stuck: Promise<unknown> | undefined;
    if (choice % 2 === 0) await runAll(scene, older.connection, 'begin', insert(false));
    else {
      await new Promise((started) => {
        const work = async (db: unknown) => {
          started(await run(db, insert(false)));
          await new Promise<void>((resolve) => (resume = resolve));
        };
        stuck = failureOf(() => pool.transaction(work));
      });
    }
    await Promise.all([pin.release(), pin.release()]);
    for (const ended of stuck ? [newer] : [newer, older])
      expect(await failureOf(() => run(ended.connection, insert(false)))).toBeInstanceOf(LeaseEndedError);
    await run(bystander.connection, insert(true));
    await pool.transaction(async (db) => {
      await run(db, insert(true));
      resume();
      if (stuck) expect(await stuck).toBeInstanceOf(LeaseEndedError);
    });
  },

  async 'a pin beside a transaction, or in one'(scene, choice) {
    const { pool, run, insert } = scene;
    if (choice % 2 === 0)
      return expect(pool.transaction(() => pool.pin())).rejects.toThrow(/pinned again inside.*outside trans/);
    await using lease = await pool.checkout();
    await run(lease.connection, 'begin');
    const pinning = pool.pin();
    await runAll(scene, lease.connection, insert(true), 'commit');
    const pin = await pinning;
    await run(lease.connection, insert(false));
    await pin.release();
  },
};
