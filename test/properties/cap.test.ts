import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { createRegistry } from '../../src/index.js';
import { Pool } from '../../src/pool/pool.js';
import { advance, sleep, watch } from '../support/fake-server.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const TENANTS = 6;
const ms = (max) => fc.nat({ max });
const tenant = fc.nat({ max: TENANTS - 1 });
const step = fc.oneof(
  {
    weight: 6,
    arbitrary: fc.record({ do: fc.constantFrom('borrow', 'borrow', 'discard', 'break'), tenant, ms: ms(30) }),
  },
  {
    weight: 2,
    arbitrary: fc.record({
      do: fc.constantFrom('hog', 'hurry', 'giveUp', 'replace', 'flush', 'silent'),
      tenant,
      ms: ms(30),
    }),
  },
  { weight: 2, arbitrary: fc.record({ do: fc.constant('wait'), ms: ms(40) }) },
);
const schedule = fc.record({
  cap: fc.integer({ min: 1, max: 4 }),
  size: fc.integer({ min: 1, max: 4 }),
  minSize: fc.nat({ max: 1 }),
  connectMs: ms(5),
  closeMs: ms(5),
  steps: fc.array(step, { maxLength: 25, size: 'max' }),
});

/** Far more than all the work of a schedule takes, so only a caller who is starved or forgotten waits this long. */
const PATIENCE_MS = 4000;
/** An idle connection may be kept from another tenant's caller for this long, in case its own come back. */
const PAUSE_MS = 100;

/** What the server and the callers see. A socket counts from the start of its connect to the end of its close. */
class Scene {
  sockets = new Set();
  /** The callers who have no connection yet. */
  waiting = new Set();
  faults = [];

  constructor(schedule) {
    Object.assign(this, schedule);
  }

  /** One for each pool, so that a socket knows whose it is. */
  adapter(isSilent = false) {
    const adapter = {
      connect: async (link) => {
        const socket = { adapter, link, isBusy: true };
        if (this.sockets.add(socket).size > this.cap)
          this.faults.push('There are more sockets than the cap.');
        if (!isSilent) return sleep(this.connectMs).then(() => Object.assign(socket, { isBusy: false }));
        await new Promise((resolve) => link.signal.addEventListener('abort', resolve));
        this.sockets.delete(socket);
        throw link.signal.reason;
      },
      unref: (socket) => (socket.idleSince = performance.now()),
      ref: (socket) => (socket.idleSince = undefined),
      disconnect: (socket) => {
        const isWanted = [...this.waiting].some((caller) => caller.adapter !== adapter);
        if (!isWanted && !socket.isDoomed && !adapter.isClearing && this.minSize === 0)
          this.faults.push('A good connection was closed for nobody.');
        socket.isBusy = true;
        return sleep(this.closeMs).then(() => this.sockets.delete(socket));
      },
    };
    return adapter;
  }

  /** Whenever the clock stands still, no caller is kept waiting beside room that nobody uses. */
  audit() {
    const sockets = [...this.sockets];
    for (const { adapter, since, isPatient } of this.waiting) {
      const own = sockets.filter((socket) => socket.adapter === adapter);
      if (!isPatient || own.length >= this.size || sockets.some(({ isBusy }) => isBusy)) continue;
      if (sockets.length < this.cap) this.faults.push('A caller waits though the cap has room.');
      const isSpare = ({ idleSince = Infinity }) => performance.now() > Math.max(idleSince + PAUSE_MS, since);
      if (sockets.some(isSpare)) this.faults.push('A caller waits beside an idle connection.');
    }
  }

  async pass(durationMs) {
    await advance(durationMs);
    this.audit();
  }
}

async function play(given, taken) {
  const { cap, size, minSize, steps } = given;
  const scene = new Scene(given);
  const registry = createRegistry({ maxConnections: cap });
  const poolOf = (tenant) => registry.get({ shard: String(tenant) });
  const adapters = new Map();
  const establish = (tenant, isSilent?) => {
    const adapter = scene.adapter(isSilent);
    if (adapters.has(tenant)) adapters.get(tenant).isClearing = true;
    adapters.set(tenant, adapter);
    const config = { adapter, shard: String(tenant), size, minSize, checkoutTimeoutMs: PATIENCE_MS };
    const { observers } = Pool.coreOf(registry.establish(config));
    observers.attach({ poolEvent: (_, move) => move && taken.add(move.label) });
  };
  for (let tenant = 0; tenant < TENANTS; tenant++) establish(tenant);
  for (const tenant of ['silent0', 'silent1']) establish(tenant, true);

  const checkout = async (tenant, options?) => {
    const caller = { adapter: adapters.get(tenant), since: performance.now(), isPatient: !options };
    scene.waiting.add(caller);
    // A connection that is closed for a caller may outlast the wait by a moment.
    const leave = () => sleep(0).then(() => scene.waiting.delete(caller));
    return poolOf(tenant)
      .checkout(options)
      .finally(() => void ((caller.isPatient = false), leave()));
  };
  const borrow = async (tenant, holdMs, end = (lease) => lease.release(), options?) => {
    const lease = await checkout(tenant, options);
    await sleep(holdMs);
    await end(lease);
  };
  const doom = (end) => (lease) => ((lease.connection.isDoomed = true), end(lease));

  const patient = [];
  const others = [];
  let isHogging = true;
  const hog = async (tenant) => {
    while (isHogging) await borrow(tenant, 20);
  };
  const mayFail = (tenant, ms, timeoutMs) =>
    others.push(watch(borrow(tenant, ms, undefined, { timeoutMs }).catch(() => {})));
  const DO = {
    borrow: ({ tenant, ms }) => patient.push(watch(borrow(tenant, ms))),
    discard: ({ tenant, ms }) =>
      patient.push(
        watch(
          borrow(
            tenant,
            ms,
            doom((lease) => lease.discard()),
          ),
        ),
      ),
    break: ({ tenant, ms }) =>
      patient.push(
        watch(
          borrow(
            tenant,
            ms,
            doom((lease) => lease.connection.link.broken(new Error('gone'))),
          ),
        ),
      ),
    // More callers than it has connections, so that none of those is ever idle.
    hog: ({ tenant }) => others.push(...Array.from({ length: size + 1 }, () => watch(hog(tenant)))),
    hurry: ({ tenant, ms }) => mayFail(tenant, ms, 0),
    giveUp: ({ tenant, ms }) => mayFail(tenant, ms, 3),
    silent: ({ tenant }) => mayFail(`silent${tenant % 2}`, 0, 600),
    replace: ({ tenant }) => establish(tenant),
    flush({ tenant }) {
      for (const socket of scene.sockets) socket.isDoomed ||= socket.adapter === adapters.get(tenant);
      void poolOf(tenant).flushAll();
    },
    wait: ({ ms }) => scene.pass(ms),
  };
  for (const each of steps) await DO[each.do](each);

  const untilSettled = async (all, withinMs = PATIENCE_MS) => {
    for (let waited = 0; waited <= withinMs && all.some(({ state }) => state === 'pending'); waited += 50)
      await scene.pass(50);
    expect(all.filter(({ state }) => state !== 'resolved')).toEqual([]);
  };
  await untilSettled(patient);
  isHogging = false;
  await untilSettled(others);

  // No place has been lost: as many tenants as there are places can each hold one at once.
  const holders = Array.from({ length: cap }, (_, tenant) => watch(checkout(tenant)));
  await untilSettled(holders, 1000);
  for (const { value } of holders) value.release();

  for (const adapter of adapters.values()) adapter.isClearing = true;
  await untilSettled([watch(registry.close())]);
  expect([scene.faults, scene.sockets.size]).toEqual([[], 0]);
}

test('pools under one cap never exceed it, lose no place, waste none, and starve no tenant', async () => {
  const taken = new Set();
  await fc.assert(
    fc.asyncProperty(schedule, (each) => play(each, taken)),
    { seed: 1, numRuns: Number(process.env.LEASEHOLD_CAP_RUNS ?? 80) },
  );
  for (const guard of ['hasNoRoomInSight', 'isRationed', 'mustGiveWay'])
    expect([...taken].join()).toContain(guard);
}, 600_000);
