import { describe, expect, it, onTestFinished } from 'vitest';
import { createRegistry } from '../../src/index.js';
import { watchOf } from '../../src/pool/for-integrations.js';
import { advance, fakeServer, fill, never, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const makePool = onVirtualTime();
const refused = new Error('refused');
const refuse = () => Promise.reject(refused);
const found = (pool) => watchOf(pool).diagnose();

/** As the dashboard does while somebody looks at it. */
async function lookFor(pool, ms) {
  for (let left = ms; left > 0; left -= 500) {
    watchOf(pool).check();
    await advance(500);
  }
  return found(pool);
}

describe('a pool', () => {
  it('is quiet until it has a connection, and says how old the last answer is', async () => {
    const { pool, server } = makePool();
    expect(await lookFor(pool, 5000)).toMatchObject({ condition: 'quiet', evidenceAgeMs: undefined });
    await fill(pool, 1);
    await advance(7000);
    expect(found(pool)).toMatchObject({ condition: 'ok', evidenceAgeMs: 7000 });
    expect((await lookFor(pool, 4000)).evidenceAgeMs).toBeLessThanOrEqual(2000);
    expect(server.calls).toMatchObject({ connect: 1, ping: 2 });
  });

  it('stays stuck after its waiters have left, with the culprit that their timeout named', async () => {
    const activity = ({ id, doing }) => ({ serverId: 4710 + id, since: 0, ...doing });
    const { pool, events } = makePool({ size: 2, checkoutTimeoutMs: 2000 }, { activity });
    const [blocked, guilty] = await Promise.all([pool.checkout(), pool.checkout()]);
    const since = performance.now();
    blocked.connection.doing = { statement: 'select * from orders for update', running: true, since };
    guilty.connection.doing = {
      statement: 'update orders set paid = 1',
      running: false,
      inTransaction: true,
      since,
    };
    expect(found(pool).condition).toBe('ok');
    watch(pool.checkout());
    await advance(8000);
    expect(events.timeout[0].details).toMatchObject({ condition: 'stuck', culprit: 2, evidenceAgeMs: 0 });
    expect(found(pool)).toMatchObject({
      condition: 'stuck',
      forMs: 8000,
      likelyCause: 'open-transaction',
      culprit: { id: 2, serverId: 4712, statement: 'update orders set paid = ?' },
    });
    guilty.release();
    expect(found(pool).condition).toBe('ok');
  });

  it('is stuck after ten seconds, though nobody has asked', async () => {
    const { pool } = makePool({ size: 1 });
    await pool.checkout();
    await advance(10_000);
    expect(found(pool).condition).toBe('stuck');
  });

  it('is only exhausted while connections come back', async () => {
    const { pool } = makePool({ size: 2 });
    for (let caller = 0; caller < 100; caller++) watch(pool.withConnection(() => sleep(100)));
    await advance(2050);
    expect(found(pool)).toMatchObject({
      condition: 'exhausted',
      likelyCause: 'overload',
      culprit: undefined,
    });
  });

  it('with no traffic follows its server down and up again', async () => {
    const { pool, server } = makePool();
    await fill(pool, 2);
    await advance(100);
    server.on.connect = refuse;
    for (const { link } of server.opened) link.broken(new Error('terminated'));
    await advance(300);
    expect(found(pool)).toMatchObject({ condition: 'lost', evidenceAgeMs: 300 });
    expect(await lookFor(pool, 5000)).toMatchObject({
      condition: 'unreachable',
      failure: { cause: refused },
    });
    expect(server.calls.connect).toBeLessThanOrEqual(5);
    server.on.connect = undefined;
    expect((await lookFor(pool, 2500)).condition).toBe('ok');
  });

  it('with no traffic notices a server that has gone silent', async () => {
    const { pool, server } = makePool();
    await fill(pool, 2);
    server.on.ping = server.on.connect = never;
    expect((await lookFor(pool, 5000)).condition).toBe('lost');
  });

  it('seldom tries a wrong password again for an observer', async () => {
    const { pool, server } = makePool({}, { isPermanent: () => true });
    server.on.connect = refuse;
    await pool.checkout().catch(() => {});
    expect([(await lookFor(pool, 45_000)).condition, server.calls.connect]).toEqual(['unreachable', 2]);
  });

  it('is limited, and not unreachable, while its open connections work', async () => {
    const { pool, server, events } = makePool({ checkoutTimeoutMs: 1000 });
    await fill(pool, 1);
    server.on.connect = refuse;
    for (let caller = 0; caller < 20; caller++) watch(pool.withConnection(() => sleep(90)));
    await advance(900);
    expect(found(pool).condition).toBe('limited');
    await advance(2000);
    expect(events.timeout[0].message).toMatch(/The last connect failed: "refused"\. That was \d+ ms ago/);
    expect(found(pool).condition).toBe('ok');
  });

  it('is failing while each checkout has a statement fail, though its rollback works', async () => {
    const { pool } = makePool();
    const failure = new Error('no such table');
    const query = ({ link }) => (
      link.report('failed', failure),
      link.report('failed', failure),
      link.report('rolled-back')
    );
    for (let count = 0; count < 2; count++) await pool.withConnection(query);
    expect(found(pool).condition).toBe('ok');
    await pool.withConnection(query);
    await advance(400);
    expect(found(pool)).toMatchObject({
      condition: 'failing',
      evidenceAgeMs: 400,
      failure: { cause: failure },
    });
    await pool.withConnection(() => {});
    expect(found(pool).condition).toBe('ok');
  });

  it.each(['onConnect', 'onCheckout'])('is failing while its %s does', async (hook) => {
    const { pool } = makePool({ [hook]: refuse });
    for (let count = 0; count < 3; count++) await pool.checkout().catch(() => {});
    expect(found(pool)).toMatchObject({ condition: 'failing', failure: { cause: refused } });
  });
});

describe('under a cap, a pool', () => {
  function twoPools() {
    const registry = createRegistry({ maxConnections: 1 });
    onTestFinished(() => void registry.close({ timeoutMs: 0 }));
    const server = fakeServer();
    const establish = (name) => registry.establish({ adapter: server.adapter, name }).on('leak', () => {});
    return { server, pools: ['big', 'small'].map(establish) };
  }

  it('is starved, also after its waiters have left, until there is room', async () => {
    const [big, small] = twoPools().pools;
    const lease = await big.checkout();
    const waiter = watch(small.checkout());
    await advance(6000);
    expect(waiter.error.details.condition).toBe('starved');
    expect(found(small)).toMatchObject({
      condition: 'starved',
      capHolders: [{ name: 'big', connections: 1 }],
    });
    lease.release();
    expect(found(small).condition).toBe('quiet');
  });

  it('does not blame the cap for a connect of its own that hangs', async () => {
    const { server, pools } = twoPools();
    server.on.connect = () => sleep(6000);
    const waiters = [watch(pools[0].checkout()), watch(pools[0].checkout())];
    await advance(5000);
    expect(waiters.map(({ error }) => error.details.condition)).toEqual(['slow-server', 'slow-server']);
  });
});
