import fc from 'fast-check';
import { expect, it } from 'vitest';
import { runAsOwner } from '../../src/index.js';
import { createSupervisedOwner, watchOf } from '../../src/pool/for-integrations.js';
import { failureOf, heard, holds, pass, plainPool } from '../properties/shared/plain-pool.js';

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
