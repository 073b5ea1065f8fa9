// Where one condition ends and the next begins, and which is told when several hold.
import { describe, expect, it, onTestFinished } from 'vitest';
import { createRegistry } from '../../src/index.js';
import { CONDITIONS, watchOf } from '../../src/pool/for-integrations.js';
import { advance, fakeServer, fill, never, onVirtualTime, watch } from '../support/fake-server.js';

const makePool = onVirtualTime();
const refused = new Error('refused');
const refuse = () => Promise.reject(refused);
const take = (pool, count) => Promise.all(Array.from({ length: count }, () => pool.checkout()));

function found(pool) {
  const finding = watchOf(pool).diagnose();
  expect(CONDITIONS, 'the dashboard can rank it').toContain(finding.condition);
  return finding;
}

async function foundAfter(pool, ms) {
  await advance(ms);
  return found(pool);
}

async function timeoutOf(pool, timeoutMs) {
  const waiter = watch(pool.checkout({ timeoutMs }));
  await advance(timeoutMs);
  return waiter.error;
}

async function failStatements(pool, count, everyMs = 0) {
  for (let done = 0; done < count; done++) {
    await advance(everyMs);
    await pool.withConnection(({ link }) => link.report('failed', new Error('no such table')));
  }
}

it('a pool is quiet, well, held back, closing and closed in turn', async () => {
  const { pool } = makePool();
  expect(found(pool)).toMatchObject({ condition: 'quiet', advice: 'No connection is open.' });
  const first = await pool.checkout();
  expect(found(pool)).toMatchObject({ condition: 'ok', advice: '' });

  watch(pool.disconnect());
  const advice = 'disconnect() is holding every checkout back.';
  expect(await foundAfter(pool, 100)).toMatchObject({ condition: 'held-back', advice, forMs: 0 });
  const second = pool.checkout();
  expect(await foundAfter(pool, 40)).toMatchObject({ condition: 'held-back', forMs: 40 });
  first.release();
  await second;

  watch(pool.close());
  expect(found(pool)).toMatchObject({
    condition: 'closing',
    advice: 'The pool waits for its borrowers to finish.',
  });
  (await second).release();
  expect(await foundAfter(pool, 0)).toMatchObject({
    condition: 'closed',
    advice: 'The pool lends nothing more.',
  });
});

describe('a full pool', () => {
  it('is exhausted at the first refusal, judges its holders after 250 ms, and is stuck after a second', async () => {
    const { pool } = makePool({ size: 1 });
    await pool.checkout();
    await timeoutOf(pool, 0);
    expect(await foundAfter(pool, 249)).toMatchObject({ condition: 'exhausted', advice: '', forMs: 0 });
    expect(await foundAfter(pool, 1)).toMatchObject({ likelyCause: 'long-leases', forMs: 250 });
    expect((await foundAfter(pool, 749)).condition).toBe('exhausted');
    expect(await foundAfter(pool, 1)).toMatchObject({ condition: 'stuck', forMs: 1000 });
  });

  it('counts the wait of a caller who gave up, until a connection is lent again', async () => {
    const { pool } = makePool({ size: 1 });
    const lease = await pool.checkout();
    await timeoutOf(pool, 200);
    expect(await foundAfter(pool, 10)).toMatchObject({ condition: 'exhausted', forMs: 200 });
    lease.release();
    await pool.checkout();
    expect(found(pool).condition).toBe('ok');
    watch(pool.checkout());
    expect(await foundAfter(pool, 30)).toMatchObject({ condition: 'exhausted', forMs: 30 });
  });

  it('that has long been stuck judges its holders by the last five seconds', async () => {
    const { pool } = makePool({ size: 1 }, { activity: ({ doing }) => doing });
    const { connection } = await pool.checkout();
    await advance(60_000);
    connection.doing = { running: true, since: performance.now() };
    expect(await foundAfter(pool, 4000)).toMatchObject({ likelyCause: 'slow-statements', forMs: 64_000 });
  });

  it('counts its ten seconds from the last lease, though that connection is gone', async () => {
    const { pool } = makePool({ size: 2 });
    await pool.checkout();
    await advance(3000);
    (await pool.checkout()).discard();
    await pool.resize(1);
    expect((await foundAfter(pool, 9999)).condition).toBe('ok');
    expect(await foundAfter(pool, 1)).toMatchObject({ condition: 'stuck', forMs: 10_000 });
  });

  it.each([
    [3, 499, 'stuck'],
    [3, 500, 'slow-server'],
    [2, 1, 'slow-server'],
  ])('of %i, with a reset in the last %i ms of a wait of 1000, is %s', async (size, resetMs, condition) => {
    const { pool, server } = makePool({ size, checkoutTimeoutMs: 1000 });
    server.on.reset = never;
    const [lease] = await take(pool, size);
    const waiter = watch(pool.checkout());
    await advance(1000 - resetMs);
    lease.connection.dirty = true;
    lease.release();
    await advance(resetMs);
    expect(waiter.error.details.condition).toBe(condition);
  });

  it('has no holder to blame while onCheckout hangs', async () => {
    const { pool } = makePool({ size: 1, onCheckout: never });
    expect((await timeoutOf(pool, 2000)).details.condition).toBe('slow-server');
  });

  it('is stuck, not unreachable, though a connect failed before it shrank', async () => {
    const { pool, server } = makePool({ size: 2 });
    await pool.checkout();
    await advance(2000);
    server.on.connect = refuse;
    await timeoutOf(pool, 10);
    await pool.resize(1);
    expect(found(pool).condition).toBe('stuck');
  });
});

describe('long leases are no trouble', () => {
  it.each([
    ['a connection is idle', 3],
    ['another can be opened', 2],
  ])('while %s', async (_, open) => {
    const { pool } = makePool({ size: 3 });
    await fill(pool, open);
    await take(pool, 2);
    expect((await foundAfter(pool, 15_000)).condition).toBe('ok');
  });

  it('under a pin', async () => {
    const { pool } = makePool({ size: 1 });
    const pin = await pool.pin();
    expect((await foundAfter(pool, 15_000)).condition).toBe('ok');
    await pin.release();
  });
});

describe('failed checkouts', () => {
  it('are counted, and are old news after a minute', async () => {
    const { pool } = makePool();
    await failStatements(pool, 4, 100);
    expect(await foundAfter(pool, 59_999)).toMatchObject({
      condition: 'failing',
      advice: 'Each of the last 4 checkouts failed, in a statement or a hook.',
      forMs: 60_299,
    });
    expect((await foundAfter(pool, 1)).condition).toBe('ok');
  });

  it('do not include a rollback, or an error on an idle connection', async () => {
    const { pool, server } = makePool();
    for (let count = 0; count < 3; count++)
      await pool.withConnection(({ link }) => link.report('rolled-back'));
    for (let count = 0; count < 3; count++) server.opened[0].link.report('failed', refused);
    expect(found(pool).condition).toBe('ok');
  });

  it('matter more than a queue, and less than one that is stuck', async () => {
    const { pool } = makePool({ size: 1 });
    await failStatements(pool, 3);
    await pool.checkout();
    watch(pool.checkout());
    expect((await foundAfter(pool, 999)).condition).toBe('failing');
    expect((await foundAfter(pool, 1)).condition).toBe('stuck');
  });

  it('matter less than a server that cannot be reached', async () => {
    const { pool, server } = makePool();
    await failStatements(pool, 3);
    await pool.flushAll();
    server.on.connect = refuse;
    await timeoutOf(pool, 10);
    expect(found(pool).condition).toBe('unreachable');
  });
});

describe('a connect', () => {
  it('that hangs is news after 250 ms', async () => {
    const { pool, server } = makePool();
    server.on.connect = never;
    await advance(1000);
    watch(pool.checkout());
    expect((await foundAfter(pool, 249)).condition).toBe('quiet');
    expect(await foundAfter(pool, 1)).toMatchObject({ condition: 'slow-server', forMs: 250 });
  });

  it.each([
    [1000, 'limited', 'That was 300 ms ago. The connections that are open still work.'],
    [1001, 'unreachable', 'That was 300 ms ago, and the server has not answered since.'],
  ])('that fails %i ms after the last answer means %s', async (silentMs, condition, advice) => {
    const { pool, server } = makePool();
    await pool.checkout();
    await advance(silentMs);
    server.on.connect = () => ((server.on.connect = never), refuse());
    const { message, details } = await timeoutOf(pool, 300);
    expect(details).toMatchObject({ condition, evidenceAgeMs: 300 });
    expect(message).toContain(`). The last connect failed: "refused". ${advice} Longest holders: `);
    expect(message).toMatch(/\(no owner\)\.$/);
  });

  it('that failed is forgotten once the server answers, until a caller waits with none open', async () => {
    const { pool, server } = makePool();
    const lease = await pool.checkout();
    server.on.connect = refuse;
    await timeoutOf(pool, 10);
    lease.release();
    await pool.flushAll();
    expect(found(pool).condition).toBe('quiet');
    server.on.connect = never;
    expect((await timeoutOf(pool, 6000)).details.condition).toBe('unreachable');
  });
});

describe('a connection that is lost', () => {
  it('is no news while one is idle and one is held', async () => {
    const { pool, server } = makePool({}, { ping: undefined });
    const [idle] = await take(pool, 3);
    await advance(100);
    server.opened[2].link.broken(refused);
    idle.release();
    expect(await foundAfter(pool, 100)).toMatchObject({ condition: 'ok' });
    expect(pool.stat()).toMatchObject({ idle: 1, busy: 1 });
  });

  it('is told of, from the first loss on, once no other is left', async () => {
    const { pool, server } = makePool();
    await take(pool, 2);
    await advance(100);
    server.opened[0].link.broken(new Error('terminated'));
    expect((await foundAfter(pool, 100)).condition).toBe('ok');
    server.opened[1].link.broken(refused);
    expect(await foundAfter(pool, 50)).toMatchObject({
      condition: 'lost',
      advice: 'Its connections were lost, and the server has not answered since.',
      forMs: 150,
      evidenceAgeMs: 50,
      failure: { cause: refused },
    });
  });

  it.each([
    [0, 'lost'],
    [1, 'quiet'],
  ])('with an answer on another %i ms later leaves an empty pool %s', async (laterMs, condition) => {
    const { pool, server } = makePool();
    const [, other] = await take(pool, 2);
    await advance(100);
    server.opened[0].link.broken(refused);
    await advance(laterMs);
    other.release();
    expect(found(pool).condition).toBe('ok');
    await pool.flushAll();
    expect(found(pool).condition).toBe(condition);
  });
});

describe('the last answer', () => {
  it.each([
    ['clean', 500],
    ['dirty', 3500],
  ])('of a connection that came back %s and was closed is %i ms old', async (state, heardAgoMs) => {
    const { pool } = makePool({}, { reset: undefined });
    const lease = await pool.checkout();
    await advance(3000);
    lease.connection.dirty = state === 'dirty';
    lease.release();
    await pool.flushAll();
    expect(await foundAfter(pool, 500)).toMatchObject({ condition: 'quiet', heardAgoMs });
  });

  it.each([
    [-700, 700],
    [700, 0],
  ])('is the end of a statement: one at %i ms from now is %i ms old', async (fromNowMs, heardAgoMs) => {
    const { pool } = makePool({}, { activity: ({ doing }) => doing });
    const { connection } = await pool.checkout();
    await advance(3000);
    connection.doing = { running: false, since: performance.now() + fromNowMs };
    expect(found(pool).heardAgoMs).toBe(heardAgoMs);
  });
});

describe('under a cap, a pool', () => {
  function twoPools(maxConnections, config = {}) {
    const registry = createRegistry({ maxConnections });
    onTestFinished(() => void registry.close({ timeoutMs: 0 }));
    const server = fakeServer({ isPermanent: () => true });
    const establish = (name) =>
      registry.establish({ adapter: server.adapter, name, ...config }).on('leak', () => {});
    return { server, pool: establish('mine'), other: establish('other') };
  }
  const hang = ({ signal }) => new Promise((_, reject) => signal.addEventListener('abort', reject));

  it('is not starved while nobody asks, or while room is being made', async () => {
    const { pool, other, server } = twoPools(1);
    const lease = await other.checkout();
    expect((await foundAfter(pool, 500)).condition).toBe('quiet');
    server.on.disconnect = never;
    lease.release();
    watch(pool.checkout());
    expect((await foundAfter(pool, 100)).condition).toBe('quiet');
  });

  it('is starved as soon as a caller waits with no room in sight', async () => {
    const { pool, other } = twoPools(1);
    await other.checkout();
    watch(pool.checkout());
    expect(await foundAfter(pool, 10)).toMatchObject({ condition: 'starved', forMs: 10 });
  });

  it('blames its holders if its own size is reached as well', async () => {
    const { pool } = twoPools(1, { size: 1 });
    await pool.checkout();
    expect((await timeoutOf(pool, 2000)).details.condition).toBe('stuck');
  });

  it('blames a failed connect for five seconds, and then the cap', async () => {
    const { pool, other, server } = twoPools(1);
    await failStatements(pool, 3);
    await pool.flushAll();
    server.on.connect = refuse;
    await timeoutOf(pool, 0);
    server.on.connect = undefined;
    await other.checkout();
    expect(found(pool).condition).toBe('unreachable');
    const waiter = watch(pool.checkout({ timeoutMs: 5001 }));
    expect((await foundAfter(pool, 5000)).condition).toBe('unreachable');
    expect((await foundAfter(pool, 1)).condition).toBe('failing');
    expect(waiter.error.details.condition).toBe('starved');
  });

  it.each([
    [1, 'slow-server'],
    [2, 'starved'],
  ])('with a lease, a connect under way and %i waiting is %s', async (count, condition) => {
    const { pool, server } = twoPools(2);
    await pool.checkout();
    server.on.connect = hang;
    const [first] = Array.from({ length: count }, () => watch(pool.checkout({ timeoutMs: 200 })));
    await advance(200);
    expect(first.error.details.condition).toBe(condition);
  });

  it('blames the server if its connect hung and lost its place', async () => {
    const { pool, other, server } = twoPools(1);
    server.on.connect = (link) => ((server.on.connect = undefined), hang(link));
    const waiter = watch(pool.checkout());
    watch(other.checkout());
    await advance(5000);
    expect(waiter.error.details.condition).toBe('slow-server');
    expect(waiter.error.message).toContain(
      'The last connect had no answer, and lost its place under maxConnections: check the server and the network.',
    );
  });
});
