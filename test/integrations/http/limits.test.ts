import { expect, test } from 'vitest';
import { ConfigError, LeaseEndedError } from '../../../src/index.js';
import * as owners from '../../../src/integrations/http/index.js';
import { advance, deferred, never, onVirtualTime, sleep, watch } from '../../support/fake-server.js';

const setUp = onVirtualTime();
const FENCED = { fenced: true };

/** Starts a request, and gives the function that hangs it up. */
async function start(handler, options = undefined, url = 'http://localhost/report') {
  const client = new AbortController();
  // A signal that follows another is held only weakly by it, so the test keeps the request.
  const request = new Request(url, { signal: client.signal });
  watch(owners.fetchOwner(handler, options)(request));
  await advance();
  return () => client.abort(request.url);
}

test('after a hang-up a sticky connection is good for 3 s, and its error then says why', async () => {
  const { pool } = setUp({}, FENCED);
  let db;
  const hangUp = await start(async () => ((db = await pool.connection()), never()));
  hangUp();
  await advance(2999);
  await expect(db.query('late')).resolves.toBe('1:late');
  await advance(1);
  expect(pool.stat()).toMatchObject({ busy: 0, idle: 1 });
  const error = await (async () => db.query('too late'))().catch((error) => error);
  expect(error).toBeInstanceOf(LeaseEndedError);
  expect(error.cause.message).toMatch(/"GET \/report" was still running.*raise graceMs/);
});

test.each([
  ['sticky connection', (pool) => pool.connection()],
  ['lease', async (pool) => (await pool.checkout()).connection],
])('a %s in a transaction is good for 30 s after a hang-up, and no longer', async (_kind, borrow) => {
  const { pool, server } = setUp({}, FENCED);
  const hangUp = await start(async () => (((await borrow(pool)).dirty = true), never()));
  hangUp();
  await advance(29_999);
  expect(pool.stat().busy).toBe(1);
  await advance(1);
  expect([pool.stat().busy, server.calls.reset]).toEqual([0, 1]);
});

test('an unfenced connection is closed rather than lent on while its handler may be running', async () => {
  const { pool, server } = setUp();
  const hangUp = await start(() => pool.connection().then(never));
  hangUp();
  await advance(3000);
  expect([server.opened.length, server.open]).toEqual([1, []]);
});

test('a block keeps an unfenced sticky connection past every limit, and it is closed after', async () => {
  const { pool, server } = setUp();
  const block = deferred();
  const hangUp = await start(() =>
    pool.connection().then(() => pool.withConnection(() => block.promise).then(never)),
  );
  hangUp();
  await advance(3_600_000);
  expect([pool.stat().busy, server.open]).toEqual([1, [1]]);
  block.resolve();
  await advance();
  expect(server.open).toEqual([]);
});

test('blocks still work after the owner has ended', async () => {
  const { pool } = setUp({}, FENCED);
  let late;
  const hangUp = await start(() => (late = sleep(60_000).then(() => pool.proxy().query('late'))));
  hangUp();
  await advance(60_000);
  await expect(late).resolves.toBe('1:late');
});

test('a block that is waiting when the response is sent still gets its connection', async () => {
  const { pool } = setUp({ size: 1 }, FENCED);
  const lease = await pool.checkout();
  let block, checkout;
  await start(() => {
    [block, checkout] = [pool.proxy().query('audit'), pool.checkout()].map(watch);
    return new Response(null);
  });
  await advance(1);
  expect([block.state, checkout.state]).toEqual(['pending', 'rejected']);
  lease.release();
  await advance();
  expect([block.value, pool.stat().idle]).toEqual(['1:audit', 1]);
});

test.each([
  [undefined, 300_000],
  [{ timeoutMs: '4000000000' }, 4e9],
])('with %o a silent request loses its connection after %d ms, as a leak', async (options, ms) => {
  const { pool, events } = setUp({ reapingFrequencyMs: 0 }, FENCED);
  await start(() => pool.connection().then(never), options);
  await advance(ms - 1);
  expect(pool.stat().busy).toBe(1);
  await advance(1);
  expect(pool.stat().busy).toBe(0);
  expect(events.leak).toMatchObject([{ owner: 'GET /report' }]);
});

test('timeoutMs 0 is off', async () => {
  const { pool } = setUp({}, FENCED);
  await start(() => pool.connection().then(never), { timeoutMs: 0 });
  await advance(3_600_000);
  expect(pool.stat().busy).toBe(1);
});

test('the name option names the owner, and the path does when it gives nothing', async () => {
  const { pool } = setUp();
  await start(() => pool.connection().then(never), { name: (request) => `${request.method} report` });
  await start(() => pool.connection().then(never), { name: (request) => request.headers.get('x-id') });
  expect(pool.connections().map(({ owner }) => owner)).toEqual(['GET report', 'GET /report']);
});

test('bad arguments name the fix', () => {
  expect(() => owners.httpOwner({})).toThrow(/first argument of httpOwner must be a function/);
  expect(() => owners.fetchOwner()).toThrow(ConfigError);
  expect(() => owners.expressOwner({ grace: 1 })).toThrow(/use graceMs/);
  expect(() => owners.fastifyOwner({ timeoutMs: -1 })).toThrow(/timeoutMs must be/);
  expect(() => owners.honoOwner({ req: {} })).toThrow(/Call it first, as in honoOwner\(\)/);
});
