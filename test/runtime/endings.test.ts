import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { createOwner, LeaseEndedError, OperationTimeoutError, UsageError } from '../../src/index.js';
import { isExplained } from '../properties/shared/errors.js';
import { failureOf, heard, holds, pass, plainPool, Socket } from '../properties/shared/plain-pool.js';

// The schedules show that leases and connections end when they should. These show that each end is told truly.
const millis = fc.integer({ min: 1, max: 200 });
const CAUSE = new Error('The cause.');
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
const hang = () => new Promise(() => {});
const fail = () => Promise.reject(CAUSE);

/** One owner's lease, taken after a connect of `connectMs` and held for `heldMs`. */
async function scene(connectMs: number, heldMs: number, config = {}, adapter = {}) {
  const state = { isAlive: true, broken: (_: unknown): unknown => _ };
  const connect = ({ broken }) => ((state.broken = broken), sleep(connectMs).then(() => new Socket(1)));
  const pool = plainPool({ size: 1, jitter: 0, checkoutTimeoutMs: 1000, ...config }, { connect, ...adapter });
  const names = ['connect', 'checkout', 'checkin', 'close', 'leak', 'error'] as const;
  const events = Object.fromEntries(names.map((name) => [name, heard(pool, name)]));
  const controller = new AbortController();
  const owner = createOwner({ name: 'job', signal: controller.signal, isAlive: () => state.isAlive });
  await pass(heldMs);
  const granted = pool.checkout({ owner });
  await pass(connectMs + heldMs);
  const lease = await granted;
  return { pool, events, controller, owner, state, lease, view: lease.connection };
}
type Act = (given: Awaited<ReturnType<typeof scene>>) => unknown;

describe('a lease', () => {
  const ENDS: [reason: string, afterMs: number, Act, told: { leak?: true; close?: string; cause?: Error }][] =
    [
      ['released', 0, ({ lease }) => lease.release(), {}],
      ['discarded', 0, ({ lease }) => lease.discard(), { close: 'discarded' }],
      ['removed', 0, ({ pool, view }) => pool.remove(view), {}],
      ['broken', 0, ({ state }) => state.broken(CAUSE), { close: 'broken', cause: CAUSE }],
      ['owner-ended', 0, ({ owner }) => owner.end(), { leak: true }],
      ['owner-aborted', 0, ({ controller }) => controller.abort(CAUSE), { leak: true, cause: CAUSE }],
      ['owner-died', 0, ({ pool, state }) => ((state.isAlive = false), pool.reap()), { leak: true }],
      ['owner-died', 0, ({ owner, state }) => ((state.isAlive = false), owner.end()), { leak: true }],
      [
        'disconnected',
        2000,
        ({ pool }) => pool.disconnect({ force: true }),
        { leak: true, close: 'disconnected' },
      ],
      ['pool-closed', 2000, ({ pool }) => pool.close(), { leak: true, close: 'pool-closed' }],
    ];

  it.each(ENDS)('that ends as %s says so, to its listeners and to its view', (reason, afterMs, act, told) =>
    holds(
      fc.tuple(millis, millis),
      async ([connectMs, heldMs]) => {
        const given = await scene(connectMs, heldMs);
        const { pool, events, view } = given;
        const snapshot = {
          id: 1,
          state: 'leased',
          owner: 'job',
          ageMs: heldMs,
          uses: 1,
          heldMs,
          stack: undefined,
        };
        expect(pool.connections()).toEqual([snapshot]);
        void act(given);
        await pass(afterMs);
        expect(events).toMatchObject({
          connect: [{ id: 1, durationMs: connectMs }],
          checkout: [{ id: 1, owner: 'job', waitedMs: connectMs }],
          checkin: [{ id: 1, reason, heldMs: heldMs + afterMs }],
          leak: told.leak ? [{ id: 1, reason, owner: 'job', heldMs: heldMs + afterMs }] : [],
          close: told.close ? [{ id: 1, reason: told.close, error: told.cause }] : [],
          error: reason === 'broken' ? [CAUSE] : [],
        });
        const error = await failureOf(() => view.identify());
        expect(error).toBeInstanceOf(LeaseEndedError);
        expect([error.reason, error.cause, isExplained(error)]).toEqual([reason, told.cause, true]);
      },
      3,
    ),
  );

  it('is refused, with the way out, by a call that cannot take it', async () => {
    const [pool, other] = [
      plainPool({ connectTimeoutMs: 20 }, { isDirty: () => true, reset: hang }),
      plainPool({ name: 'other' }),
    ];
    const foreign = await other.checkout();
    const raw = plainPool({}, { fenced: false, isDirty: () => true, reset: hang });
    const cleaned = await raw.checkout();
    const { connection } = cleaned;
    cleaned.release();
    const pin = await pool.pin();
    const unpinned = plainPool();
    const calls: [() => unknown, RegExp][] = [
      [() => pool.checkin(foreign), /^checkin\(\) got a lease of another pool \(Pool "other"\)\. Give/],
      [() => pool.remove(foreign), /^remove\(\) got a lease of another pool/],
      [() => pool.checkin(foreign.connection as never), /pass the lease, not its connection/],
      [() => pool.checkin(null as never), /takes the lease/],
      [() => pool.remove(new Socket(9)), /got neither/],
      [() => raw.remove(connection), /this one is resetting/],
      [() => pool.withConnection((db) => pool.remove(db)), /Release the pin/],
      [() => Promise.all([unpinned.pin(), unpinned.pin()]), /is pinned already, by a call made at the same/],
    ];
    for (const [call, message] of calls) {
      const error = await failureOf(call);
      expect(error).toBeInstanceOf(UsageError);
      expect(error.message).toMatch(message);
    }
    await pin.release();
  });
});

describe('a connection', () => {
  const release: Act = ({ lease }) => lease.release();
  const then =
    (call: (pool: ReturnType<typeof plainPool>) => unknown): Act =>
    ({ lease, pool }) => (lease.release(), call(pool));
  const dirty = { isDirty: () => true };
  const CLOSES: [reason: string, config: object, adapter: object, Act, error?: Error | RegExp][] = [
    ['idle', { idleTimeoutMs: 500 }, {}, release],
    ['max-age', { maxAgeMs: 500 }, {}, release],
    ['max-age', { maxAgeMs: 1, reapingFrequencyMs: 0 }, {}, release],
    ['max-uses', { maxUses: 1 }, {}, release],
    ['flushed', {}, {}, then((pool) => pool.flushAll())],
    ['recycled', {}, {}, then((pool) => pool.recycle())],
    ['recycled', {}, dirty, then((pool) => pool.recycle())],
    ['reloaded', {}, { requiresReloading: () => true }, then((pool) => pool.clearReloadableConnections())],
    ['pool-closed', {}, {}, then((pool) => pool.close())],
    [
      'surplus',
      { size: 2 },
      {},
      ({ pool }) => pool.checkout().then((second) => (second.release(), pool.resize(1))),
    ],
    ['stolen', {}, { fenced: false }, ({ owner }) => owner.end()],
    ['dirty', {}, { ...dirty, reset: undefined }, release],
    ['dirty', {}, { ...dirty, reset: fail }, release, CAUSE],
    ['dirty', {}, { ...dirty, reset: hang }, release, /the reset of .* 10000 ms\. .* raise connectTimeoutMs/],
    ['ping-failed', { keepaliveMs: 500 }, { ping: fail }, release, CAUSE],
    [
      'ping-failed',
      { keepaliveMs: 500 },
      { ping: hang },
      release,
      /the ping of .* 1000 ms\. .* raise pingTimeoutMs/,
    ],
    ['hook-failed', { onCheckin: fail }, {}, release, CAUSE],
    [
      'hook-failed',
      { onCheckin: hang },
      {},
      release,
      /: onCheckin of connection 1 .* raise connectTimeoutMs/,
    ],
  ];

  it.each(CLOSES)(
    'that is closed as %s says so, with what went wrong (%#)',
    (reason, config, adapter, act, error) =>
      holds(
        fc.tuple(millis, millis),
        async ([connectMs, heldMs]) => {
          const given = await scene(connectMs, heldMs, config, adapter);
          void act(given);
          await pass(15_000);
          const timeout = () => expect.objectContaining({ message: expect.stringMatching(error as RegExp) });
          const expected = error instanceof RegExp ? timeout() : error;
          expect(given.events.close).toEqual([{ id: expect.any(Number), reason, error: expected }]);
          expect(given.events.error).toEqual(error ? [expected] : []);
        },
        3,
      ),
  );

  it.each([
    ['the connect', {}, { connect: hang }],
    ['the connect', { onConnect: hang }, {}],
    ['onCheckout', { onCheckout: hang }, {}],
  ])('that outlasts the bound on %s fails its caller, and nobody else hears (%#)', (job, config, adapter) =>
    holds(
      millis,
      async (connectTimeoutMs) => {
        const pool = plainPool({ connectTimeoutMs, ...config }, adapter as never);
        const errors = heard(pool, 'error');
        const failure = failureOf(() => pool.checkout());
        await pass(connectTimeoutMs);
        const error = await failure;
        expect(error).toBeInstanceOf(OperationTimeoutError);
        expect(error.message).toContain(
          `${job} of connection 1 reached its timeout of ${connectTimeoutMs} ms`,
        );
        expect([isExplained(error), errors]).toEqual([true, []]);
      },
      5,
    ),
  );
});
