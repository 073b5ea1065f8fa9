import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { runAsOwner } from '../../src/index.js';
import { createSupervisedOwner, watchOf } from '../../src/pool/for-integrations.js';
import { failureOf, heard, holds, pass, plainPool } from '../properties/shared/plain-pool.js';
import { advance, onVirtualTime, watch } from '../support/fake-server.js';

// What the HTTP owners, the drop-in and the dashboard rely on, beside the public API.
const never = () => new Promise(() => {});

it("a request's owner that is given up on loses all but its blocks, and is busy while that would cut work short", () => {
  const uses = fc.constantFrom('lease', 'sticky', 'block', 'block on sticky');
  return holds(fc.tuple(uses, fc.boolean(), fc.boolean()), async ([use, isDirty, asLeak]) => {
    const pool = plainPool({ size: 1 }, { isDirty: () => isDirty });
    const leaks = heard(pool, 'leak');
    const owner = createSupervisedOwner('request');
    const hasBlock = use.includes('block');
    await owner.run(async () => {
      if (use === 'lease') return pool.checkout();
      if (use.includes('sticky')) await pool.connection();
      if (hasBlock) void pool.withConnection(never);
    });
    await pass(1);
    const [hungUp, gaveUp] = [new Error('The client hung up.'), new Error('Its time is up.')];
    const first = failureOf(() => owner.run(() => pool.checkout()));
    expect(owner.isBusy).toBe(use !== 'block' && (hasBlock || isDirty));
    owner.rejectWaiters(() => hungUp);
    expect([await first, owner.alive, pool.stat().busy]).toEqual([hungUp, true, 1]);

    const second = failureOf(() => owner.run(() => pool.checkout()));
    owner.abandon(gaveUp, { asLeak });
    await pass(1);
    expect([await second, owner.alive, pool.stat().idle]).toEqual([gaveUp, false, hasBlock ? 0 : 1]);
    expect(leaks).toHaveLength(use === 'lease' || (use === 'sticky' && asLeak) ? 1 : 0);
  });
});

it('a watch shows the slots and the queue as they are, and refuses the oldest waiters', () => {
  const count = fc.integer({ min: 1, max: 4 });
  return holds(fc.tuple(count, count, count, count), async ([size, waiting, most, refused]) => {
    const pool = plainPool({ size }, { fenced: false });
    const watch = watchOf(pool)!;
    let checkouts = 0;
    const stop = watch.listen({ checkout: () => checkouts++ });
    const leases = await Promise.all(Array.from({ length: size }, () => pool.checkout()));
    stop();
    const start = watch.now();
    const waiters: Promise<unknown>[] = [];
    for (let index = 0; index < waiting; index++) {
      waiters.push(failureOf(() => runAsOwner(() => pool.connection(), { name: `job ${index}` })));
      await pass(10);
    }
    expect(watch.waiters(most)).toMatchObject(
      waiters.slice(0, most).map((_, index) => ({ owner: `job ${index}`, waitedMs: 10 * (waiting - index) })),
    );
    expect(watch.leases()).toHaveLength(size + waiting);
    expect(watch.slotsByState()).toMatchObject({ leased: size, idle: 0 });
    expect([watch.stateOf(leases[0].connection), watch.stateOf({})]).toEqual(['leased', undefined]);
    expect([watch.stat(), watch.connections()]).toEqual([pool.stat(), pool.connections()]);

    const refusal = new Error('No more waiting.');
    watch.refuseWaiters(start + 10 * (refused - 1), () => refusal);
    const served = watch.until(() => watch.counts.waiting === 0);
    leases[0].release();
    await served;
    expect(await Promise.all(waiters)).toEqual(waiters.map((_, at) => (at < refused ? refusal : undefined)));
    expect(checkouts).toBe(size);
  });
});

describe("a request's owner", () => {
  const setUp = onVirtualTime();
  const GONE = new Error('The client has gone.');

  it.each([
    ['a checkout', false, false, (_, ask) => ask()],
    ['a checkout in a block', true, true, (pool, ask) => pool.withConnection(() => ask())],
    [
      'a checkout in a block that has returned',
      false,
      false,
      (pool, ask) => pool.withConnection(() => void ask()),
    ],
    ['a checkout in a hook', true, true, (pool, ask) => pool.transaction(() => pool.afterCommit(ask))],
    [
      'a checkout in a hook that has returned',
      false,
      false,
      (pool, ask) => pool.transaction(() => pool.afterCommit(() => void ask())),
    ],
    [
      'a checkout in a block, within one that has returned',
      true,
      true,
      (pool, ask) => pool.withConnection(() => void watch(setUp().pool.withConnection(() => ask()))),
    ],
    [
      'a checkout in a hook, within one that has returned',
      true,
      true,
      (pool, ask) =>
        pool.transaction(() =>
          pool.afterCommit(
            () => new Promise((done) => pool.transaction(() => pool.afterCommit(() => (done(), ask())))),
          ),
        ),
    ],
    [
      'a block in a block',
      false,
      true,
      (pool, ask) => pool.withConnection(() => ask('withConnection', never)),
    ],
  ])('that waits for %s is busy: %s, and keeps its place: %s', async (_, isBusy, isKept, start) => {
    const [{ pool }, full] = [setUp(), setUp({ size: 1 })];
    await full.pool.checkout();
    const owner = createSupervisedOwner('request');
    const ask = (method = 'checkout', work = undefined) => full.pool[method](work).catch(() => {});
    watch(owner.run(() => start(pool, ask)));
    await advance();
    expect([owner.isBusy, full.pool.stat().waiting, full.events.error]).toEqual([isBusy, 1, []]);
    owner.rejectWaiters(() => GONE);
    expect(full.pool.stat().waiting).toBe(Number(isKept));
  });

  it("is not kept waiting by another owner's block around it", async () => {
    const [{ pool }, full] = [setUp(), setUp({ size: 1 })];
    await full.pool.checkout();
    const owner = createSupervisedOwner('request');
    const outcome = watch(pool.withConnection(() => owner.run(() => full.pool.checkout())));
    await advance();
    owner.rejectWaiters(() => GONE);
    await advance();
    expect(outcome.error).toBe(GONE);
  });

  it.each([
    ['cannot tell', undefined, 0],
    ['fails to tell', () => JSON.parse('{'), 1],
  ])('is not busy if the adapter %s what is in flight', async (_, isDirty, errors) => {
    const { pool, events } = setUp({}, { isDirty });
    const owner = createSupervisedOwner('request');
    await pool.checkout({ owner });
    expect([owner.isBusy, events.error.length]).toEqual([false, errors]);
  });

  it('gives its name and the cause to what it loses', async () => {
    const { pool, events } = setUp({}, { fenced: true });
    const owner = createSupervisedOwner('GET /orders');
    const db = await owner.run(() => pool.connection());
    owner.abandon(GONE, { asLeak: true });
    await expect(db.query('late')).rejects.toMatchObject({ reason: 'owner-aborted', cause: GONE });
    expect(events.leak).toMatchObject([{ owner: 'GET /orders', reason: 'owner-aborted' }]);
  });
});
