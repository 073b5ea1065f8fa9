import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { createRegistry } from '../../src/index.js';
import { Pool } from '../../src/pool/pool.js';
import { advance, sleep, watch } from '../support/fake-server.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const ms = (max) => fc.nat({ max });
const tenant = fc.nat({ max: 5 });
const step = fc.oneof(
  {
    weight: 6,
    arbitrary: fc.record({ do: fc.constantFrom('borrow', 'borrow', 'discard', 'break'), tenant, ms: ms(30) }),
  },
  {
    weight: 1,
    arbitrary: fc.record({
      do: fc.constantFrom('hog', 'hurry', 'giveUp', 'replace', 'flush'),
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

/** The server's view: a socket counts from the start of its connect to the end of its close. */
function serverOf({ connectMs, closeMs }) {
  const server = { sockets: 0, most: 0 };
  const adapter = {
    async connect(link) {
      server.most = Math.max(server.most, ++server.sockets);
      await sleep(connectMs);
      return { link };
    },
    disconnect: () => sleep(closeMs).then(() => server.sockets--),
  };
  return { server, adapter };
}

async function play({ cap, size, minSize, steps, ...delays }, taken) {
  const { server, adapter } = serverOf(delays);
  const registry = createRegistry({ maxConnections: cap });
  const establish = (shard) => {
    const pool = registry.establish({ adapter, shard, size, minSize, checkoutTimeoutMs: PATIENCE_MS });
    Pool.coreOf(pool).observers.attach({ poolEvent: (_, move) => move && taken.add(move.label) });
  };
  for (let shard = 0; shard < 6; shard++) establish(String(shard));
  const poolOf = (tenant) => registry.get({ shard: String(tenant) });

  const patient = [];
  const others = [];
  let isHogging = true;
  const borrow = async (tenant, holdMs, end = (lease) => lease.release(), options?) => {
    const lease = await poolOf(tenant).checkout(options);
    await sleep(holdMs);
    await end(lease);
  };
  const hog = async (tenant) => {
    while (isHogging) await borrow(tenant, 20);
  };
  const DO = {
    borrow: ({ tenant, ms }) => patient.push(watch(borrow(tenant, ms))),
    discard: ({ tenant, ms }) => patient.push(watch(borrow(tenant, ms, (lease) => lease.discard()))),
    break: ({ tenant, ms }) =>
      patient.push(watch(borrow(tenant, ms, (lease) => lease.connection.link.broken(new Error('gone'))))),
    // More callers than it has connections, so that none of those is ever idle.
    hog: ({ tenant }) => others.push(...Array.from({ length: size + 1 }, () => watch(hog(tenant)))),
    hurry: ({ tenant, ms }) =>
      others.push(watch(borrow(tenant, ms, undefined, { timeoutMs: 0 }).catch(() => {}))),
    giveUp: ({ tenant, ms }) =>
      others.push(watch(borrow(tenant, ms, undefined, { timeoutMs: 3 }).catch(() => {}))),
    replace: ({ tenant }) => establish(String(tenant)),
    flush: ({ tenant }) => void poolOf(tenant).flushAll(),
    wait: ({ ms }) => advance(ms),
  };
  for (const each of steps) await DO[each.do](each);

  const untilSettled = async (all) => {
    for (let waited = 0; waited <= PATIENCE_MS && all.some(({ state }) => state === 'pending'); waited += 100)
      await advance(100);
    expect(all.filter(({ state }) => state !== 'resolved')).toEqual([]);
  };
  await untilSettled(patient);
  isHogging = false;
  await untilSettled(others);
  await untilSettled([watch(registry.close())]);
  expect([server.most <= cap, server.sockets]).toEqual([true, 0]);
}

test('pools under one cap never have more connections than that, and no tenant starves', async () => {
  const taken = new Set();
  await fc.assert(
    fc.asyncProperty(schedule, (each) => play(each, taken)),
    { seed: 1, numRuns: Number(process.env.LEASEHOLD_CAP_RUNS ?? 80) },
  );
  for (const guard of ['hasNoRoomInSight', 'isRationed', 'mustGiveWay'])
    expect([...taken].join()).toContain(guard);
}, 600_000);
