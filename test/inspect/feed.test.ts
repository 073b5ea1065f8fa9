import { AsyncLocalStorage } from 'node:async_hooks';
import { inspect as show } from 'node:util';
import { afterEach, expect, it, vi } from 'vitest';
import { ConfigError, UsageError } from '../../src/index.js';
import { attachInspector } from '../../src/inspect/index.js';
import { Pool } from '../../src/pool/pool.js';
import { advance, fill, onVirtualTime } from '../support/fake-server.js';
import { CONFIG, liveThroughEverything, shareAndTransact } from './scenario.js';

const makePool = onVirtualTime();
afterEach(() => void vi.restoreAllMocks());

function attach(pool) {
  const seen = [];
  const detach = attachInspector(pool, (event) => seen.push(event));
  const ofType = (type) => seen.filter((event) => event.type === `@xstate.${type}`);
  return { seen, detach, ofType };
}

it('starts a late inspector from the present states, and follows on from there', async () => {
  const { pool } = makePool({ name: 'orders', role: 'reading' });
  await fill(pool, 2);
  const lease = await pool.checkout();
  const { ofType } = attach(pool);
  expect(ofType('snapshot').map(({ actorRef, snapshot }) => [actorRef.id, snapshot.value])).toEqual([
    ['orders/reading/default', { running: { lending: 'open', connecting: 'healthy', floor: 'resting' } }],
    ['connection-1', 'idle'],
    ['connection-2', 'leased'],
  ]);
  lease.release();
  expect(ofType('actor')[2].actorRef.getSnapshot().matches('idle')).toBe(true);
});

it('shows a closed pool as done', async () => {
  const { pool } = makePool();
  await pool.close();
  expect(attach(pool).ofType('snapshot')).toMatchObject([{ snapshot: { value: 'closed', status: 'done' } }]);
});

it('gives each event the facts that its guards read, not later ones', async () => {
  const { pool } = makePool();
  await fill(pool, 1);
  const { ofType } = attach(pool);
  await pool.checkout();
  expect(ofType('event').slice(2)).toMatchObject([
    { event: { type: 'CHECKOUT', idle: 1, waiting: 0, held: 0 } },
    { event: { type: 'REQUEST', uses: 1 } },
  ]);
});

it('shows each shared lease and each transaction as a child of the pool, and no plain checkout', async () => {
  const { pool } = makePool();
  await fill(pool, 1);
  const { ofType } = attach(pool);
  await fill(pool, 1);
  await pool.transaction(() => pool.transaction(() => JSON.parse('{')).catch(() => {}));

  const [root, , ...others] = ofType('actor').map(({ actorRef }) => actorRef);
  const statesOf = (actor) =>
    ofType('snapshot').flatMap(({ actorRef, snapshot }) => (actorRef === actor ? [snapshot.value] : []));
  expect(others.map((actor) => actor._parent)).toEqual([root, root, root]);
  expect(Object.fromEntries(others.map((actor) => [actor.id, statesOf(actor)]))).toEqual({
    'lease-1': [{ waiting: 'forCaller' }, { waiting: 'forBlocks' }, { held: 'byBlocks' }, 'returned'],
    'transaction-1': ['pending', 'beginning', 'open', 'committing', 'committed'],
    'transaction-2': ['pending', 'beginning', 'open', 'rollingBack', 'rolledBack'],
  });
});

it('leaves out a lease and a transaction that began before the inspector came', async () => {
  const { pool } = makePool();
  const { ofType } = await pool.transaction(() => attach(pool));
  expect(ofType('actor').map(({ actorRef }) => actorRef.logic.id)).toEqual(['pool', 'connection']);
  expect(ofType('actor')[1].actorRef.getSnapshot().value).toBe('idle');
});

it.each([liveThroughEverything, shareAndTransact])(
  'lets no connection, error or password reach the inspector: $name',
  async (live) => {
    const { pool, server } = makePool(CONFIG);
    const { seen, ofType } = attach(pool);
    await live(pool, server);
    const values = ofType('event').flatMap(({ event }) => Object.values(event));
    expect(new Set(values.map((value) => typeof value))).toEqual(
      new Set(['string', 'number', 'boolean', 'undefined']),
    );
    expect(show(seen, { depth: 4, maxArrayLength: null })).not.toMatch(
      /hunter2|FakeConnection|(Slot|Runtime|LeaseRecord|Transaction) \{/,
    );
  },
);

it('leaves nothing on the machines once it is detached', async () => {
  const { pool } = makePool();
  await fill(pool, 2);
  const { seen, detach } = attach(pool);
  detach();
  detach();
  seen.length = 0;
  await fill(pool, 3);
  const core = Pool.coreOf(pool);
  expect(seen).toEqual([]);
  expect([core, ...core.slots].map(({ actor }) => actor.observer)).toEqual(Array(4).fill(undefined));
});

it('stops at once when an inspector detaches itself, and goes on feeding the others', async () => {
  const { pool } = makePool();
  await fill(pool, 1);
  const types = [];
  const detach = attachInspector(pool, ({ event }) => {
    types.push(event?.type);
    if (event?.type === 'CHECKOUT') detach();
  });
  const other = attach(pool);
  await pool.checkout();
  expect(types.slice(types.indexOf('CHECKOUT'))).toEqual(['CHECKOUT']);
  expect(other.ofType('snapshot').at(-1).snapshot.value).toBe('leased');
});

it('calls an observer as a method', () => {
  const observer = {
    count: 0,
    next() {
      this.count++;
    },
  };
  makePool({ inspect: observer });
  expect(observer.count).toBe(3);
});

it.each([
  ['throws', () => JSON.parse('{')],
  ['rejects', () => Promise.reject(new Error('no'))],
  ['wrecks the snapshots', ({ snapshot }) => snapshot && (snapshot.value = 'nowhere')],
])('works on, with one warning, when the inspector %s', async (_, inspect) => {
  const warning = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const { pool, server } = makePool({ ...CONFIG, inspect });
  await liveThroughEverything(pool, server);
  expect(server.open).toEqual([]);
  expect(warning.mock.calls).toMatchObject([[expect.any(String), { code: 'LEASEHOLD_INSPECTOR' }]]);
});

it('never shows an inspector half a step, and lets it use the pool', async () => {
  const { pool } = makePool({ size: 1 });
  const lease = await pool.checkout();
  const waiter = pool.checkout();
  let stat, extra;
  attachInspector(pool, ({ type, event }) => {
    if (type !== '@xstate.event' || event.type !== 'CHECKIN' || stat) return;
    stat = pool.stat();
    extra = pool.checkout();
  });
  lease.release();
  expect(stat).toMatchObject({ busy: 1, idle: 0, waiting: 0 });
  (await waiter).release();
  expect((await extra).connection.id).toBe(1);
});

it("runs the inspector outside the borrower's async context", async () => {
  const request = new AsyncLocalStorage();
  const stores = new Set();
  const { pool } = makePool({ inspect: () => void stores.add(request.getStore()) });
  await request.run('request', () => fill(pool, 1));
  await advance();
  expect([...stores]).toEqual([undefined]);
});

it('refuses events from an inspector', () => {
  const [{ actorRef }] = attach(makePool().pool).seen;
  expect(() => actorRef.send({ type: 'CLOSE' })).toThrow(UsageError);
});

it('names the argument that is wrong', () => {
  expect(() => attachInspector({}, () => {})).toThrow(/first argument .* a pool from createPool/);
  expect(() => attachInspector(makePool().pool, { inspect() {} })).toThrow(ConfigError);
  expect(() => attachInspector(makePool().pool, undefined)).toThrow(/an inspector's \.inspect/);
});
