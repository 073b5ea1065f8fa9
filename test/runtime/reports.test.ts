import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { ConnectionTimeoutError, createOwner, type Pool } from '../../src/index.js';
import { isExplained } from '../properties/shared/errors.js';
import { failureOf, heard, holds, pass, plainPool, Socket } from '../properties/shared/plain-pool.js';

const millis = fc.integer({ min: 1, max: 900 });
const holders = fc.array(fc.record({ isOwned: fc.boolean(), thenMs: millis }), {
  minLength: 1,
  maxLength: 7,
});
const keys = fc.record(
  { name: fc.constant('orders'), role: fc.constant('reading'), shard: fc.constant('eu') },
  { requiredKeys: [] },
);

function labelOf({ name = 'primary', role = 'writing', shard = 'default' }) {
  const isPlain = role === 'writing' && shard === 'default';
  return `Pool "${name}"${isPlain ? '' : ` (role "${role}", shard "${shard}")`}`;
}

/** Takes a lease for each holder, in the reverse of the order in which the connections were opened. */
async function fill(pool: Pool<Socket>, plans: { isOwned: boolean; thenMs: number }[]) {
  for (const lease of await Promise.all(plans.map(() => pool.checkout()))) lease.release();
  const held = [];
  for (const [index, { isOwned, thenMs }] of plans.entries()) {
    const owner = isOwned ? createOwner({ name: `job ${index}` }) : undefined;
    const lease = await pool.checkout({ owner });
    held.push({ lease, owner, id: lease.connection.identify(), since: performance.now() });
    await pass(thenMs);
  }
  return held;
}

async function timeoutOf(work: () => unknown, afterMs: number): Promise<ConnectionTimeoutError> {
  const failure = failureOf(work);
  await pass(afterMs);
  const error = await failure;
  expect(error).toBeInstanceOf(ConnectionTimeoutError);
  expect(isExplained(error), error.message).toBe(true);
  return error;
}

describe('a timeout', () => {
  it('names the pool, the wait, the counts and the five longest holders', () =>
    holds(fc.tuple(holders, millis, keys, fc.boolean()), async ([plans, timeoutMs, key, isTraced]) => {
      const size = plans.length;
      const pool = plainPool({ size, ...key, leakWarningMs: isTraced ? 60_000 : 0 });
      const timeouts = heard(pool, 'timeout');
      const held = await fill(pool, plans);
      const error = await timeoutOf(() => pool.checkout({ timeoutMs }), timeoutMs);
      const longest = held
        .slice(0, 5)
        .map(({ id, owner, since }) => ({ id, owner: owner?.name, heldMs: performance.now() - since }));
      expect(error.details).toMatchObject({
        pool: key.name ?? 'primary',
        waitedMs: timeoutMs,
        stalledMs: 0,
        holders: longest,
      });
      expect(error.details.stat).toMatchObject({ size, busy: size, waiting: 1 });
      expect(timeouts).toEqual([error]);
      const listed = longest.map(({ id, owner, heldMs }) => {
        return `connection ${id} for ${heldMs} ms (${owner ? `owner "${owner}"` : 'no owner'}${isTraced ? ', at HERE' : ''})`;
      });
      expect(error.message.replace(/at fill \(.*?reports.test.ts:\d+:\d+\)/g, 'at HERE')).toBe(
        `${labelOf(key)} had no connection to lend before the timeout, after ${timeoutMs} ms (size ${size}, ` +
          `busy ${size}, dead 0, idle 0, waiting 1, connecting 0, closing 0). Longest holders: ${listed.join('; ')}. ` +
          'Release leases sooner, or raise size or checkoutTimeoutMs.' +
          (isTraced ? '' : ' Set leakWarningMs to see where each was checked out.'),
      );
    }));

  it('blames the server while a connect fails, and shows no password', () => {
    const failures = fc.constantFrom<[unknown, string]>(
      [new Error('postgres://app:p@ss@db is down'), '"postgres://app:***@db is down"'],
      [Object.assign(new Error(), { code: 'ECONNREFUSED' }), '"ECONNREFUSED"'],
      [new RangeError(), '"RangeError"'],
      ['down', 'see its cause'],
    );
    return holds(
      fc.tuple(failures, millis, fc.boolean()),
      async ([[cause, text], timeoutMs, isKept]) => {
        let opened = 0;
        const pool = plainPool(
          { size: 2 },
          { connect: () => (opened++ ? Promise.reject(cause) : new Socket(1)) },
        );
        const lease = await pool.checkout();
        if (!isKept) lease.discard();
        const error = await timeoutOf(() => pool.checkout({ timeoutMs }), timeoutMs);
        expect(error.cause).toBe(cause);
        expect(error.message).toContain(`The last connect failed: ${text}.`);
        expect(error.message.includes('Longest holders')).toBe(isKept);
        pool.resize(1);
        if (isKept)
          expect((await timeoutOf(() => pool.checkout({ timeoutMs }), timeoutMs)).cause).toBeUndefined();
      },
      30,
    );
  });

  it('blames the network while a connect hangs, whoever holds the other connections', () =>
    holds(
      fc.tuple(fc.nat(2), millis),
      async ([held, timeoutMs]) => {
        let opened = 0;
        const connect = () => (opened++ < held ? new Socket(opened) : new Promise<Socket>(() => {}));
        const pool = plainPool(
          { size: held + 1, minSize: held + 1, checkoutTimeoutMs: timeoutMs },
          { connect },
        );
        const leases = await Promise.all(Array.from({ length: held }, () => pool.checkout()));
        const { message, details } = await timeoutOf(() => pool.checkout(), timeoutMs);
        expect(message).toMatch(/\. Connects, .* check the server and the network\.$/);
        expect(details.holders).toHaveLength(leases.length);
        expect((await timeoutOf(() => pool.ready(), timeoutMs)).message).toContain('was not ready before');
      },
      15,
    ));

  it('tells of a disconnect that holds checkouts back, and of the holders that hold it back', () =>
    holds(
      fc.tuple(holders, millis),
      async ([plans, timeoutMs]) => {
        const pool = plainPool({ size: plans.length, checkoutTimeoutMs: timeoutMs });
        const held = await fill(pool, plans);
        const disconnecting = pool.disconnect();
        const { message } = await timeoutOf(() => pool.checkout(), timeoutMs);
        expect(message).toMatch(/Longest holders: .*\. disconnect\(\) is holding every checkout back\.$/);
        const error = await timeoutOf(() => disconnecting, timeoutMs);
        expect(error.message).toContain(`for disconnect() before the timeout, after ${2 * timeoutMs} ms`);
        expect(error.message).toContain(`Longest holders: connection ${held[0].id} `);
      },
      10,
    ));

  it('tells of a stall of the event loop that took 50 ms and a tenth of the wait', () => {
    const stalls = fc.oneof(fc.constantFrom(49, 50, 99, 100), fc.integer({ min: 1, max: 400 }));
    return holds(
      fc.tuple(stalls, fc.constantFrom(100, 900), millis),
      async ([stallMs, timeoutMs, laterMs]) => {
        const pool = plainPool({ size: 1 });
        const lease = await pool.checkout();
        await pass(2000);
        const now = performance.now.bind(performance);
        const waiting = pool.checkout({ timeoutMs });
        vi.spyOn(performance, 'now').mockImplementation(() => now() + stallMs);
        const { details, message } = await timeoutOf(() => waiting, timeoutMs);
        const isTold = stallMs >= 50 && stallMs >= (timeoutMs + stallMs) / 10;
        expect(details).toMatchObject({ waitedMs: timeoutMs + stallMs, stalledMs: isTold ? stallMs : 0 });
        expect(message.includes(`stalled for at least ${stallMs} ms`)).toBe(isTold);
        const later = await timeoutOf(() => pool.checkout({ timeoutMs: laterMs }), laterMs);
        expect(later.details.stalledMs).toBe(0);
        lease.release();
      },
    );
  });

  it('comes on time for each of many waiters', () => {
    const waits = fc.array(
      fc.record({ ms: fc.integer({ min: 1, max: 4000 }), quitsAt: fc.option(fc.nat(4000)) }),
      { maxLength: 40, size: 'max' },
    );
    return holds(
      waits,
      async (plans) => {
        const pool = plainPool({ size: 1 });
        const lease = await pool.checkout();
        const ends = plans.map(({ ms, quitsAt }) => {
          const controller = new AbortController();
          if (quitsAt !== null) setTimeout(() => controller.abort(), quitsAt);
          return pool.checkout({ timeoutMs: ms, signal: controller.signal }).catch(() => performance.now());
        });
        await pass(4000);
        expect(await Promise.all(ends)).toEqual(plans.map(({ ms, quitsAt }) => Math.min(ms, quitsAt ?? ms)));
        lease.release();
      },
      30,
    );
  });

  it('comes on time though it is longer than one timer can last', () =>
    holds(
      fc.integer({ min: 2 ** 31 - 2, max: 2 ** 33 }),
      async (timeoutMs) => {
        const pool = plainPool({ reapingFrequencyMs: 0 }).on('leak', () => {});
        const lease = await pool.checkout();
        const closedAt = pool.close({ timeoutMs }).then(() => performance.now());
        await pass(timeoutMs);
        expect(await closedAt).toBe(timeoutMs);
        lease.release();
      },
      10,
    ));
});

describe('a leak', () => {
  it('is reported once when a lease is held too long, and again when it is taken', () =>
    holds(
      holders,
      async (plans) => {
        const pool = plainPool({ size: plans.length, leakWarningMs: 7000, reapingFrequencyMs: 500 });
        const leaks = heard(pool, 'leak');
        const held = await fill(pool, plans);
        expect(leaks).toEqual([]);
        await pass(20_000);
        for (const { id, owner, since } of held) {
          const [warning, ...more] = leaks.filter((leak) => leak.id === id);
          expect(more).toEqual([]);
          expect(warning).toMatchObject({ reason: 'held-too-long', owner: owner?.name });
          expect(warning.heldMs).toBeGreaterThanOrEqual(7000);
          expect(warning.heldMs).toBeLessThanOrEqual(7500);
          expect(warning.stack).toMatch(/^\s*at fill .*reports.test.ts.*\n\s*at /);
          owner?.end();
          await pass(0);
          if (owner)
            expect(leaks.at(-1)).toMatchObject({
              id,
              reason: 'owner-ended',
              heldMs: performance.now() - since,
            });
        }
      },
      20,
    ));

  it('is a process warning while nobody listens', () =>
    holds(
      fc.tuple(fc.boolean(), fc.boolean(), millis, keys),
      async ([isOwned, isTraced, thenMs, key]) => {
        const warn = vi.spyOn(process, 'emitWarning').mockReturnValue();
        const pool = plainPool({ ...key, leakWarningMs: isTraced ? 1000 : 0 });
        const [{ owner }] = await fill(pool, [{ isOwned, thenMs }]);
        if (isTraced) await pass(2000);
        else void pool.close({ timeoutMs: 0 });
        await pass(0);
        const [[message, options]] = warn.mock.calls;
        const holder = owner ? `of owner "${owner.name}"` : 'with no owner';
        const fate = isTraced ? 'is still held after' : `was not released (pool-closed) after ${thenMs} ms.`;
        expect(message).toContain(
          `${labelOf(key)}: possible leak. A lease ${holder} on connection 1 ${fate}`,
        );
        expect(message).toMatch(isTraced ? /withConnection\.$/ : /withConnection\. Set leakWarningMs/);
        expect(options).toMatchObject({ type: 'LeaseholdWarning', code: 'LEASEHOLD_LEAK' });
      },
      20,
    ));
});
