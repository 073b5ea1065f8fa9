import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ConnectionTimeoutError, LeaseEndedError, LeaseholdError, OwnerEndedError } from '../../src/index.js';
import { fetchOwner } from '../../src/integrations/http/index.js';
import { Coverage, WHEN_NOBODY_WAITS } from '../properties/shared/coverage.js';
import { failureOf, holds, pass, plainPool, type Socket } from '../properties/shared/plain-pool.js';

// What becomes of a lease when nobody waits for its borrower any more: the table of docs/guides/http.md.
const ENDS_MS = 50;
const RIVAL_MS = 100;
const BLOCK_MS = 300;

const coverage = new Coverage();
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

const requests = fc.record({
  end: fc.constantFrom('answers', 'hangs up', 'is silent'),
  /** Another borrower has the only connection until after the request's end. */
  mustWait: fc.boolean(),
  borrows: fc.constantFrom('sticky', 'block', 'sticky and block', 'lease'),
  blockTimeoutMs: fc.constantFrom(1000, RIVAL_MS - 20),
  fenced: fc.boolean(),
});

it("a request's end spares its blocks, rejects its other waiters, and gives back all that it held", () =>
  holds(
    requests,
    async ({ end, mustWait, borrows, blockTimeoutMs, fenced }) => {
      const pool = plainPool({ size: 1 }, { fenced });
      const leaks: string[] = [];
      coverage.watch(pool.on('leak', ({ reason }) => leaks.push(reason)));
      const rival = await pool.checkout();
      void sleep(mustWait ? RIVAL_MS : 0).then(() => rival.release());

      let [held, block]: (Promise<Socket> | undefined)[] = [];
      const handler = async () => {
        if (borrows.includes('sticky')) held = pool.connection();
        if (borrows === 'lease') held = pool.checkout().then(({ connection }) => connection);
        const work = (db: Socket) => sleep(BLOCK_MS).then(() => (db.identify(), db));
        if (borrows.includes('block')) block = pool.withConnection(work, { timeoutMs: blockTimeoutMs });
        void Promise.allSettled([held, block]);
        await sleep(end === 'answers' ? ENDS_MS : 60_000);
        return undefined;
      };
      const client = new AbortController();
      const limits = { timeoutMs: end === 'is silent' ? ENDS_MS : 0, graceMs: 10, busyGraceMs: 10 };
      void fetchOwner(handler, limits)(new Request('http://shop.test/', { signal: client.signal }));
      if (end === 'hangs up') setTimeout(() => client.abort(), ENDS_MS);
      await pass(ENDS_MS);
      // An answered request's owner ends after a real turn of the event loop.
      for (let turn = 0; turn < 3; turn++) await new Promise(setImmediate);
      await pass(1000);

      const blockFailure = await failureOf(() => block);
      if (block && mustWait && end === 'hangs up') expect(blockFailure).toBeInstanceOf(OwnerEndedError);
      else if (block && mustWait && blockTimeoutMs < RIVAL_MS)
        expect(blockFailure).toBeInstanceOf(ConnectionTimeoutError);
      else expect(blockFailure).toBeUndefined();

      // A waiting connection() that a spared block has joined is served with it, and cut off after it.
      const isServed = !mustWait || (block !== undefined && blockFailure === undefined);
      const heldFailure = await failureOf(async () => (await held)?.identify());
      if (held && !isServed)
        expect(heldFailure).toBeInstanceOf(block && end !== 'hangs up' ? LeaseholdError : OwnerEndedError);
      else if (held && fenced) expect(heldFailure).toBeInstanceOf(LeaseEndedError);

      const isTaken = !mustWait && (borrows === 'lease' || (held !== undefined && end !== 'answers'));
      const isLeak = isTaken && (borrows === 'lease' || (borrows === 'sticky' && end === 'is silent'));
      expect(leaks).toHaveLength(isLeak ? 1 : 0);
      expect(pool.stat()).toMatchObject({ busy: 0, dead: 0, waiting: 0, idle: isTaken && !fenced ? 0 : 1 });
    },
    300,
  ));

it('a block whose promise can never settle gives its connection back once it is garbage-collected', async () => {
  const pool = plainPool({ size: 1 });
  const leaks: string[] = [];
  coverage.watch(pool.on('leak', ({ reason }) => leaks.push(reason)));
  void pool.withConnection(() => new Promise(() => {}));
  for (let round = 0; round < 20 && leaks.length === 0; round++) {
    await sleep(0);
    globalThis.gc!();
    await pool.reap();
  }
  expect(leaks).toEqual(['forgotten']);
  expect(pool.stat()).toMatchObject({ idle: 1, busy: 0 });
});

it('these take the transitions of the lease machine that the random schedules cannot', () => {
  expect(coverage.lease.missedTransitions.filter((label) => WHEN_NOBODY_WAITS.test(label))).toEqual([]);
});
