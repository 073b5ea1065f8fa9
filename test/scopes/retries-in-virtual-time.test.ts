import { getEventListeners } from 'node:events';
import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { createOwner, UsageError, type Link, type TransactionOptions } from '../../src/index.js';
import { isExplained } from '../properties/shared/errors.js';
import { failureOf, holds, pass, plainPool, Socket } from '../properties/shared/plain-pool.js';

// The ledger shows that running again is safe. These show that it happens when it should, and with what options.
class Conflict extends Error {}

function transactionsOf(begun: TransactionOptions[] = [], isOpen = false) {
  const nothing = () => {};
  return {
    ...{ commit: nothing, rollback: nothing, savepoint: nothing },
    ...{ releaseSavepoint: nothing, rollbackToSavepoint: nothing },
    begin: (_: Socket, options: TransactionOptions) => begun.push(options),
    isConflict: (error: unknown) => error instanceof Conflict,
    isOpen: () => isOpen,
  };
}

const stops = fc.constantFrom(undefined, undefined, 'signal', 'owner aborted', 'owner ended');

describe('a transaction', () => {
  const plans = fc.record({
    retries: fc.nat(9),
    failures: fc.nat(10),
    kind: fc.constantFrom('conflict', 'conflict', 'wrapped conflict', 'other', 'not an object'),
    stop: stops,
  });

  it('runs again after each conflict, at growing pauses, until its retries are spent or it is called off', () =>
    holds(
      plans,
      async ({ retries, failures, kind, stop }) => {
        vi.spyOn(Math, 'random').mockReturnValue(0.5);
        const pool = plainPool({}, { transactions: transactionsOf() });
        const [ofCall, ofOwner] = [new AbortController(), new AbortController()];
        const owner = createOwner({ signal: ofOwner.signal });
        const conflict = new Conflict();
        const wrapped = new Error('', { cause: new Error('', { cause: conflict }) });
        const error = { conflict, 'wrapped conflict': wrapped, other: new Error(), 'not an object': 'no' }[
          kind
        ];
        const times: number[] = [];
        const work = () => (times.push(performance.now()) > failures ? undefined : Promise.reject(error));
        const failure = failureOf(() =>
          owner.run(() => pool.transaction(work, { retries, signal: ofCall.signal })),
        );
        await pass(1);
        if (stop === 'signal') ofCall.abort(error);
        if (stop === 'owner aborted') ofOwner.abort();
        if (stop === 'owner ended') owner.end();
        await pass(stop === 'signal' ? 0 : 10_000);
        const mayRetry = kind.endsWith('conflict') && (stop === undefined || stop === 'owner ended');
        const attempts = 1 + (mayRetry ? Math.min(retries, failures) : 0);
        expect(await failure).toBe(attempts > failures ? undefined : error);
        const pauses = Array.from(
          { length: attempts - 1 },
          (_, index) => Math.min(1000, 10 * 2 ** index) / 2,
        );
        expect(times.slice(1).map((time, index) => time - times[index])).toEqual(pauses);
        expect(getEventListeners(ofCall.signal, 'abort')).toEqual([]);
      },
      200,
    ));

  const modes = fc.record({
    isolation: fc.constantFrom(undefined, 'read committed', 'serializable'),
    readOnly: fc.constantFrom(undefined, true, false),
  });

  it('begins in the mode that it is given, which no savepoint, however deep, can change', () =>
    holds(
      fc.tuple(modes, modes),
      async ([outer, inner]) => {
        const begun: TransactionOptions[] = [];
        const pool = plainPool({}, { transactions: transactionsOf(begun) });
        const nested = () => pool.transaction(() => pool.transaction(() => {}, inner));
        const error = await failureOf(() => pool.transaction(nested, outer));
        const keeps = <T>(asked: T, has: T) => asked === undefined || asked === has;
        const isSame =
          keeps(inner.isolation, outer.isolation) && keeps(inner.readOnly, outer.readOnly ?? false);
        expect(begun).toEqual([outer]);
        expect(isSame ? error === undefined : error instanceof UsageError && isExplained(error)).toBe(true);
      },
      200,
    ));

  it('is refused, with the way out, by an adapter that has none', async () => {
    await expect(plainPool().transaction(() => {})).rejects.toThrow(
      /has no "transactions".* Use withConnection/,
    );
  });
});

describe('a block', () => {
  const plans = fc.record({
    retries: fc.nat(3),
    failures: fc.nat(4),
    loss: fc.constantFrom(
      'reported',
      'reported',
      'ping fails',
      'ping says no',
      'ping hangs',
      'none',
      'no ping',
    ),
    inside: fc.constantFrom(undefined, undefined, 'block', 'transaction', 'BEGIN', 'pin'),
    stop: fc.constantFrom(undefined, undefined, 'owner aborted'),
  });

  it('runs again, on another connection, only if its own was lost and it is in no transaction', () =>
    holds(
      plans,
      async ({ retries, failures, loss, inside, stop }) => {
        const links: Link[] = [];
        const pings = {
          'ping fails': () => Promise.reject(new Error()),
          'ping says no': () => false,
          'ping hangs': () => new Promise(() => {}),
          'no ping': undefined,
        };
        const adapter = {
          connect: (link: Link) => new Socket(links.push(link)),
          ping: loss in pings ? pings[loss] : () => true,
          transactions: transactionsOf([], inside === 'BEGIN'),
        };
        const pool = plainPool({ verifyAfterMs: Infinity }, adapter).on('leak', () => {});
        const controller = new AbortController();
        const error = new Error('The query failed.');
        const used: number[] = [];
        function work({ id }: Socket) {
          if (used.push(id) > failures) return;
          if (loss === 'reported') links[id - 1].broken(error);
          if (stop) controller.abort();
          throw error;
        }
        const call = () => pool.withConnection(work, { retries });
        const around = { block: () => pool.withConnection(call), transaction: () => pool.transaction(call) };
        if (inside === 'pin') await pool.pin();
        const failure = failureOf(() =>
          createOwner({ signal: controller.signal }).run(around[inside!] ?? call),
        );
        await pass(10_000);
        const mayRetry = /reported|fails|says no/.test(loss) && !stop && (inside ?? 'block') === 'block';
        const attempts = 1 + (mayRetry ? Math.min(retries, failures) : 0);
        expect(used).toEqual(Array.from({ length: attempts }, (_, index) => index + 1));
        expect(await failure).toBe(attempts > failures ? undefined : error);
      },
      300,
    ));
});
