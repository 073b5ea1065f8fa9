import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { request } from 'node:http';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { expect, it, onTestFinished, vi } from 'vitest';
import { ConfigError, createPool, createRegistry } from '../../../src/index.js';
import { startDashboard } from '../../../src/inspect/index.js';
import * as mysql from '../../../src/integrations/mysql2-pool/index.js';
import { Pool as PgPool, routingPool } from '../../../src/integrations/pg-pool/index.js';
import { Pool } from '../../../src/pool/pool.js';
import { fakeServer, fill } from '../../support/fake-server.js';

const newPool = (config?) => createPool({ adapter: fakeServer().adapter, ...config });

async function started(target = newPool(), options?) {
  const dashboard = await startDashboard(target, options);
  onTestFinished(() => dashboard.close());
  async function ask(path, more?) {
    const [response] = await once(request(dashboard.url, { path, agent: false, ...more }).end(), 'response');
    return { status: response.statusCode, headers: response.headers, body: await text(response) };
  }
  const report = async (query = '') => JSON.parse((await ask(`/report.json${query}`)).body);
  const statusFor = async (host) => (await ask('/report.json', { headers: { host } })).status;
  return { dashboard, ask, report, statusFor, port: Number(new URL(dashboard.url).port) };
}

it('listens on a free port of loopback by default', async () => {
  const { dashboard, ask } = await started();
  expect(dashboard.url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/$/);
  const { status, headers } = await ask('/');
  expect(status).toBe(200);
  expect(headers['content-security-policy']).toContain("default-src 'none'");
  expect(headers['access-control-allow-origin']).toBeUndefined();
});

it('answers only to its own names, whatever the port', async () => {
  const { statusFor, port } = await started(newPool(), { allowedHosts: ['Pool.Internal'] });
  for (const host of [`localhost:${port}`, 'LOCALHOST:9', '[::1]:80', '127.0.0.1', 'pool.internal:8443']) {
    expect(await statusFor(host), host).toBe(200);
  }
  for (const host of [
    'other.test',
    'localhost.other.test',
    '127.0.0.1.other.test',
    'other.test@localhost',
    'localhost:1@other.test',
    ':80',
  ]) {
    expect(await statusFor(host), host).toBe(403);
  }
});

it('is read-only, and serves nothing but its page', async () => {
  const { ask } = await started();
  for (const method of ['POST', 'PUT', 'DELETE'])
    expect((await ask('/report.json', { method })).status).toBe(405);
  for (const path of ['/../report.ts', '/%2e%2e/report.ts', '/tsconfig.json', '//', '/%']) {
    expect((await ask(path)).status, path).toBe(404);
  }
  expect(await ask('/', { method: 'HEAD' })).toMatchObject({ status: 200, body: '' });
});

it('shows the present state of a pool that was running before it', async () => {
  const pool = newPool({ size: 2 });
  await fill(pool, 2);
  await pool.checkout();
  const { pool: shown } = await (await started(pool)).report();
  expect(shown).toMatchObject({ counts: { idle: 1, leased: 1 }, holders: [{ connection: 2 }] });
  expect(shown.timeline.lanes.map((lane) => lane.state)).toEqual(['idle', 'leased']);
});

it('follows the pools of a registry as they come, are replaced and go', async () => {
  const registry = createRegistry();
  const { report } = await started(registry);
  expect(await report()).toEqual({ pools: [] });
  const first = registry.establish(newPool());
  registry.establish(newPool({ role: 'reading', size: 7 }));
  // With nobody looking.
  await vi.waitFor(() => expect(Pool.coreOf(first).actor.observer).toBeDefined(), 30_000);
  const { pools } = await report();
  expect(pools.map((pool) => pool.name)).toEqual(['primary', 'primary/reading/default']);

  const query = `?pool=${encodeURIComponent(pools[1].key)}`;
  registry.establish(newPool({ role: 'reading', size: 9 }));
  await registry.remove(first);
  registry.establish(newPool({ name: 'other' }));
  expect((await report(query)).pool.stat.size).toBe(9);
  expect(Pool.coreOf(first).actor.observer).toBeUndefined();
});

it('knows each drop-in of a registry by its key, and gives no figures for a key that is gone', async () => {
  const registry = createRegistry();
  const { report } = await started(registry);
  for (const [shard, max] of Object.entries({ eu: 3, us: 4 }))
    registry.establish(new PgPool({ max }), { shard });
  onTestFinished(() => registry.close());
  const { pools } = await report();
  expect(pools.map(({ name, stat }) => `${name} ${stat.size}`)).toEqual([
    'primary/writing/eu 3',
    'primary/writing/us 4',
  ]);
  const query = `?pool=${encodeURIComponent(pools[1].key)}`;
  expect((await report(query)).pool.stat.size).toBe(4);
  await registry.remove({ shard: 'us' });
  expect(Object.keys(await report(query))).toEqual(['pools']);
});

it.each([
  ['pg', () => new PgPool({ max: 3 })],
  ['mysql2', () => mysql.createPool({ connectionLimit: 3 })],
  ['mysql2/promise', () => mysql.createPool({ connectionLimit: 3 }).promise()],
])('takes the drop-in for %s itself', async (_, create) => {
  const { report } = await started(create());
  expect((await report()).pool).toMatchObject({ stat: { size: 3 }, verdict: { condition: 'quiet' } });
});

it('takes a routing pool for its whole registry', async () => {
  const registry = createRegistry();
  const { report } = await started(routingPool(registry));
  for (const role of ['writing', 'reading']) registry.establish(new PgPool(), { role });
  onTestFinished(() => registry.close());
  expect((await report()).pools.map(({ name }) => name)).toEqual(['primary', 'primary/reading/default']);
});

it('says with each report which process it is, and for how long that has run', async () => {
  const { headers } = await (await started()).ask('/report.json');
  const [pid, origin, upMs] = headers['leasehold-process'].split(' ').map(Number);
  expect([pid, origin]).toEqual([process.pid, performance.timeOrigin]);
  expect(upMs).toSatisfy((ms) => ms > 0 && ms <= performance.now());
});

it('serves others, and builds no backlog, while a viewer asks and does not read', async () => {
  const pool = newPool({ size: 100 });
  await fill(pool, 100);
  const { report, port, dashboard } = await started(pool);
  const core = Pool.coreOf(pool);
  let reports = 0;
  const { lastFailure } = core.connector;
  // Each report reads this.
  Object.defineProperty(core.connector, 'lastFailure', { get: () => (reports++, lastFailure) });

  const stalled = connect(port, '127.0.0.1')
    .pause()
    .on('error', () => {});
  onTestFinished(() => void stalled.destroy());
  stalled.write('GET /report.json HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(1000));
  await vi.waitFor(() => expect(reports).toBeGreaterThan(0), 30_000);
  expect((await report()).pool.counts.idle).toBe(100);
  expect(reports).toBeLessThan(10);
  await dashboard.close();
});

it('frees its port and leaves the pool as it was when it is closed', async () => {
  const pool = newPool();
  const { dashboard, port } = await started(pool);
  await Promise.all([dashboard.close(), dashboard[Symbol.asyncDispose]()]);
  const core = Pool.coreOf(pool);
  expect([core.actor.observer, ...Object.values(core.events.listeners).flat()]).toEqual([undefined]);
  await expect(fetch(dashboard.url)).rejects.toMatchObject({ cause: { code: 'ECONNREFUSED', port } });
});

it('does not keep the process alive, even with a viewer connected', async () => {
  const source = (path) => JSON.stringify(new URL(`../../../src/${path}`, import.meta.url).href);
  const program = `
    import { once } from 'node:events';
    import { connect } from 'node:net';
    import { createPool } from ${source('index.ts')};
    import { startDashboard } from ${source('inspect/index.ts')};
    const { url } = await startDashboard(createPool({ adapter: { connect() {}, disconnect() {} } }));
    const viewer = connect(Number(new URL(url).port), '127.0.0.1');
    viewer.write('GET / HTTP/1.1\\r\\nHost: localhost\\r\\n\\r\\n');
    await once(viewer, 'data');
    viewer.unref();
    process.on('exit', () => console.log(viewer.readyState));`;
  const args = ['--import', 'tsx', '--input-type=module', '--eval', program];
  expect((await promisify(execFile)(process.execPath, args, { timeout: 50_000 })).stdout).toBe('open\n');
});

it('says what to do about a port that is taken, and attaches nothing', async () => {
  const [{ port }, pool] = [await started(), newPool()];
  await expect(startDashboard(pool, { port: String(port) })).rejects.toThrow(
    /EADDRINUSE.*Choose another port/,
  );
  expect(Pool.coreOf(pool).actor.observer).toBeUndefined();
});

it.each([
  [{ port: 70_000 }, /port must be a port/],
  [{ host: 'http://localhost' }, /no scheme or port/],
  [{ host: '' }, /not empty/],
  [{ allowedHosts: 'pool.internal' }, /an array of names/],
  [{ allowedHosts: ['pool.internal:80'] }, /Each of allowedHosts/],
  [{ hostname: 'localhost' }, /use host/],
])('refuses %j', async (options, message) => {
  await expect(startDashboard(newPool(), options)).rejects.toThrow(message);
});

it('refuses anything but a pool or a registry', async () => {
  await expect(startDashboard({ size: 5 })).rejects.toThrow(ConfigError);
});
