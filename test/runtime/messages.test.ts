// What a pool says when it refuses, and why it says that it closed a connection.
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as leasehold from '../../src/index.js';
import { watchOf } from '../../src/pool/for-integrations.js';
import { advance, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const makePool = onVirtualTime();
const refused = new Error('refused');
const messageOf = (promise) => promise.catch((error) => error.message);

function warnings() {
  const warning = vi.spyOn(process, 'emitWarning').mockReturnValue();
  onTestFinished(() => warning.mockRestore());
  return warning.mock.calls;
}

describe('an error', () => {
  it('has a code that is made of its name', () => {
    for (const name of Object.keys(leasehold).filter((each) => each.endsWith('Error'))) {
      const words = name === 'LeaseholdError' ? 'Error' : name.replace(/Error$/, '');
      expect(new leasehold[name]('released').code).toBe(
        `LEASEHOLD_${words.replace(/\B[A-Z]/g, '_$&').toUpperCase()}`,
      );
    }
  });

  it("is an instance of its class, which the class's prototype is not", () => {
    const { ConfigError } = leasehold;
    const values = [new ConfigError(), ConfigError.prototype, undefined];
    expect(values.map((value) => value instanceof ConfigError)).toEqual([true, false, false]);
  });

  it.each([
    ['released', 'was released'],
    ['discarded', 'was discarded'],
    ['removed', 'removed from the pool'],
    ['returned', 'went back to the pool'],
    ['broken', 'broke'],
    ['owner-ended', 'owner ended'],
    ['owner-aborted', 'owner was aborted'],
    ['owner-died', 'isAlive'],
    ['forgotten', 'garbage-collected'],
    ['disconnected', 'disconnect()'],
    ['pool-closed', 'pool was closed'],
    ['unpinned', 'the pin'],
  ] as const)('of a lease that ended as %s says "%s", and what to do', (reason, words) => {
    const [why, ...advice] = new leasehold.LeaseEndedError(reason).message.split('. ');
    expect(why).toContain(words);
    expect(advice).toEqual([
      'Await all work on a connection before its lease ends, and release it once only',
      'Work that is meant to outlive it needs runAsOwner() or a checkout() of its own.',
    ]);
  });
});

describe('a refusal says what to do', () => {
  it('when the pool is closed', async () => {
    const { pool } = makePool();
    await pool.close();
    expect(await messageOf(pool.checkout())).toBe(
      'Pool "primary" is closed, and lends nothing more. Close it only after its last use, or create a new pool.',
    );
  });

  it("when the queue is full, by a drop-in's names for the options that it has", async () => {
    const { pool } = makePool({ size: 1, maxWaiting: 0 });
    watchOf(pool).nameOptions({ maxWaiting: 'queueLimit' });
    await pool.checkout();
    expect(await messageOf(pool.checkout())).toBe(
      'Pool "primary" has no connection to lend, and its queue is full (maxWaiting is 0). ' +
        'Try again later, or raise size or queueLimit.',
    );
  });

  it('when no connection may be opened, to a caller and to ready()', async () => {
    const { pool } = makePool({ automaticReconnect: false });
    const message =
      'Pool "primary" would have to open a connection, but automaticReconnect is false. ' +
      'Set pool.automaticReconnect = true to allow it.';
    expect([await messageOf(pool.checkout()), await messageOf(pool.ready())]).toEqual([message, message]);
  });

  it('when a pin is in the way', async () => {
    const { pool, server } = makePool();
    await pool.pin();
    expect(await messageOf(pool.disconnect())).toBe(
      'Pool "primary" is pinned, so disconnect() cannot collect its connection. ' +
        'Release the pin first, or pass { force: true }.',
    );
    await pool.disconnect({ force: true });
    expect(server.open).toEqual([]);
  });

  it('when load is shed from a queue that moves', async () => {
    const { pool } = makePool({ size: 1, queueTargetMs: 50 });
    await advance(5000);
    const calls = Array.from({ length: 50 }, () => watch(pool.withConnection(() => sleep(100))));
    await advance(1100);
    expect(calls.find(({ error }) => error).error.message).toBe(
      'Pool "primary" is overloaded, and refused this caller after 1050 ms: waits have stayed above ' +
        'queueTargetMs (50) for a second. Try again later, release leases sooner, or raise size.',
    );
  });

  it('when load is shed because connects fail', async () => {
    const { pool, server } = makePool({ size: 1, queueTargetMs: 50, retryFirstConnect: true });
    server.on.connect = () => Promise.reject(refused);
    const [, second] = [watch(pool.checkout()), watch(pool.checkout())];
    await advance(1500);
    expect(second.error).toMatchObject({ name: 'QueueFullError', cause: refused });
  });

  it.each([
    [
      'ofTurn',
      'block',
      'Blocks started side by side on one connection take turns, and an earlier one is still running. ' +
        'Await them one by one, give each its own owner, or raise timeoutMs.',
    ],
    [
      'ofCall',
      'call',
      'It was made from outside a transaction that is open on its connection, so it had to wait for that to end. ' +
        'If the transaction awaits it, make it with the connection that the transaction was given.',
    ],
    [
      'ofBegin',
      'call',
      'Under a pin, and within transaction(), transactions are savepoints on one connection and take turns. ' +
        'Another one is still open: end it first, or if it awaits this one, nest this one in it with its own API.',
    ],
  ])('when a turn on a shared connection does not come (%s)', (cause, what, advice) => {
    const { pool, events } = makePool();
    const { identity, stepTime } = watchOf(pool);
    const error = identity.diagnose()[cause](stepTime - 70);
    expect(error.message).toBe(
      `Pool "primary" could not give a ${what} its turn before the timeout, after 70 ms ` +
        `(size 5, busy 0, dead 0, idle 0, waiting 0, connecting 0, closing 0). ${advice}`,
    );
    expect([events.timeout, 'condition' in error.details]).toEqual([[error], false]);
  });
});

describe('a timeout', () => {
  async function timeoutOf(pool) {
    const waiter = watch(pool.checkout({ timeoutMs: 2000 }));
    await advance(2000);
    return waiter.error;
  }

  it('tells of no answer and no holder where there has been none', async () => {
    const { pool, server } = makePool();
    server.on.connect = never;
    const { message, details } = await timeoutOf(pool);
    expect(message).toContain('closing 0). Connects, pings, resets or hooks are slow to finish');
    expect(Object.keys(details).filter((key) => /likelyCause|culprit/.test(key))).toEqual([]);
  });

  it('says when the server last answered, if statements are slow', async () => {
    const { pool } = makePool({ size: 1 }, { activity: () => ({ running: true, since: 0 }) });
    await pool.checkout();
    expect((await timeoutOf(pool)).message).toContain('). The server last answered 2000 ms ago. Longest');
  });

  it('suggests leakWarningMs while any holder has no stack', async () => {
    const { pool } = makePool({ size: 2 });
    const [first] = await Promise.all([pool.checkout(), pool.checkout()]);
    await timeoutOf(pool);
    first.release();
    await pool.checkout();
    const { message, details } = await timeoutOf(pool);
    expect(details.holders.map(({ stack }) => typeof stack)).toEqual(['undefined', 'string']);
    expect(message).toMatch(/ Set leakWarningMs to see where each was checked out\.$/);
  });

  it('hides a password of any length, also where the URL has no user', async () => {
    const { pool, server } = makePool({ retryFirstConnect: true });
    server.on.connect = () => Promise.reject(new Error('redis://:hunter2@db:6379 is down, ask ops@shop'));
    expect((await timeoutOf(pool)).message).toContain('"redis://:***@db:6379 is down, ask ops@shop"');
  });
});

it('a stall gives the failure of the last connect, and has later checkouts record their stacks', async () => {
  const { pool, server } = makePool({ checkoutTimeoutMs: Infinity, retryFirstConnect: true });
  const [stalls, seen, warned] = [[], [], warnings()];
  pool.on('stall', (stall) => stalls.push(stall));
  watchOf(pool).listen({ stalled: (stall) => seen.push(stall) });
  server.on.connect = () => Promise.reject(refused);
  watch(pool.checkout());
  await advance(9999);
  expect(watchOf(pool).isTracing).toBe(false);
  await advance(1);
  expect(stalls).toMatchObject([{ cause: refused, message: expect.stringMatching(/^Pool "primary": call/) }]);
  expect([seen, warned, watchOf(pool).isTracing]).toEqual([stalls, [], true]);
});

describe('a replica', () => {
  const fenceRules = { writeIn: (_, member) => (member === 'query' ? 'query' : undefined) };

  it.each([[{}], [{ fenced: true }], [{ fenced: true, fenceRules: {} }], [{ fenceRules }]])(
    'warns once that the adapter %o cannot stop a write',
    (members) => {
      const warned = warnings();
      const { pool } = makePool({ replica: true }, members);
      expect(warned).toHaveLength(1);
      watchOf(pool).writes.warnIfBlind();
      expect(warned).toEqual([
        [
          'Pool "primary": writes are meant to be prevented, and will go through, because the adapter cannot ' +
            'tell a write from a read.',
          {
            type: 'LeaseholdWarning',
            code: 'LEASEHOLD_WRITES_NOT_PREVENTED',
            detail: 'Give the adapter "fenced: true" and "fenceRules.writeIn".',
          },
        ],
      ]);
    },
  );

  it('says where a write belongs', async () => {
    const warned = warnings();
    const { pool } = makePool({ replica: true }, { fenced: true, fenceRules });
    expect(await messageOf(pool.withConnection((connection) => connection.query('delete')))).toBe(
      'Pool "primary" is read-only here. This query was not sent, because the pool is a replica. ' +
        'Send it to the pool that writes.',
    );
    expect(warned).toEqual([]);
  });
});

describe('the reason for a close', () => {
  it.each([
    ['surplus', (pool) => pool.resize(1)],
    ['disconnected', (pool) => pool.disconnect()],
    ['pool-closed', (pool) => pool.close()],
  ])('is %s, whether the connection was idle or came back later', async (reason, act) => {
    const { pool, events } = makePool();
    await fill(pool, 3);
    const leases = [await pool.checkout(), await pool.checkout()];
    watch(Promise.resolve(act(pool)));
    await advance(0);
    for (const lease of leases) lease.release();
    await advance(0);
    expect(events.close.map((event) => event.reason)).toEqual(
      Array(reason === 'surplus' ? 2 : 3).fill(reason),
    );
  });

  it('is pool-closed for one that was taken from its holder', async () => {
    const { pool, events } = makePool();
    await pool.checkout();
    watch(pool.close({ timeoutMs: 10 }));
    await advance(10);
    expect(events.close).toMatchObject([{ reason: 'pool-closed' }]);
  });

  it("is surplus for one that gives way to another pool under a registry's cap", async () => {
    const { pool, server, events } = makePool();
    const registry = leasehold.createRegistry({ maxConnections: 1 });
    const other = registry.establish({ adapter: server.adapter, name: 'other' });
    const lease = await registry.establish(pool).checkout();
    const served = other.withConnection(() => {});
    await advance(100);
    lease.release();
    await served;
    expect(events.close).toMatchObject([{ reason: 'surplus' }]);
    await registry.close();
  });
});
