import { metrics } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { ConfigError, createPool, UsageError } from '../../../src/index.js';
import { instrumentPool } from '../../../src/integrations/otel/index.js';
import { Pool } from '../../../src/integrations/pg-pool/index.js';
import { advance, fakeServer, fill, onVirtualTime, sleep, watch } from '../../support/fake-server.js';

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

function sdk() {
  const reader = new Reader();
  const meterProvider = new MeterProvider({ readers: [reader] });
  async function collect() {
    const { resourceMetrics, errors } = await reader.collect();
    expect(errors).toEqual([]);
    return resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
  }
  /** Each value of one pool, by the metric's short name and its state. */
  async function read(name = 'primary') {
    const values = {};
    for (const { descriptor, dataPoints } of await collect()) {
      for (const { attributes, value } of dataPoints) {
        if (attributes['db.client.connection.pool.name'] !== name) continue;
        const state = attributes['db.client.connection.state'] ?? attributes.reason;
        values[descriptor.name.replace('db.client.connection.', '') + (state ? ` ${state}` : '')] = value;
      }
    }
    return values;
  }
  return { meterProvider, collect, read };
}

describe('on virtual time', () => {
  const makePool = onVirtualTime();
  function instrumented(config?) {
    const [made, otel] = [makePool(config), sdk()];
    return { ...made, ...otel, stop: instrumentPool(made.pool, { meterProvider: otel.meterProvider }) };
  }

  it('has the names, kinds and units of the conventions', async () => {
    const { pool, collect } = instrumented();
    await fill(pool, 1);
    const kind = ({ isMonotonic }) => ({ true: 'counter', false: 'up-down' })[isMonotonic] ?? 'histogram';
    expect(
      (await collect()).map((it) => `${it.descriptor.name} ${kind(it)} ${it.descriptor.unit}`).sort(),
    ).toEqual([
      'db.client.connection.count up-down {connection}',
      'db.client.connection.create_time histogram s',
      'db.client.connection.idle.max up-down {connection}',
      'db.client.connection.idle.min up-down {connection}',
      'db.client.connection.max up-down {connection}',
      'db.client.connection.pending_requests up-down {request}',
      'db.client.connection.timeouts counter {timeout}',
      'db.client.connection.use_time histogram s',
      'db.client.connection.wait_time histogram s',
    ]);
  });

  it('counts connections that were there before it, and follows waiters and a resize', async () => {
    const [{ pool }, { meterProvider, read }] = [makePool({ size: 3, minSize: 1 }), sdk()];
    await fill(pool, 3);
    await pool.checkout();
    instrumentPool(pool, { meterProvider });
    expect(await read()).toEqual({
      'count idle': 2,
      'count used': 1,
      max: 3,
      'idle.max': 3,
      'idle.min': 1,
      pending_requests: 0,
      timeouts: 0,
    });
    await pool.resize(2);
    for (let count = 0; count < 4; count++) watch(pool.checkout());
    expect(await read()).toMatchObject({ 'count idle': 0, 'count used': 2, max: 2, pending_requests: 3 });
  });

  it('times connects, waits and leases in seconds, in buckets that tell them apart', async () => {
    const { pool, server, read } = instrumented();
    server.on.connect = () => sleep(40);
    const first = pool.checkout();
    await advance(340);
    (await first).release();
    await pool.checkout();
    const { create_time, wait_time, use_time } = await read();
    expect(create_time).toMatchObject({ count: 1, sum: 0.04 });
    expect(wait_time).toMatchObject({ count: 2, min: 0, max: 0.04 });
    expect(use_time).toMatchObject({ count: 1, sum: 0.3 });
    expect(use_time.buckets.boundaries[use_time.buckets.counts.indexOf(1)]).toBe(0.5);
  });

  it('counts timeouts, and not aborts', async () => {
    const { pool, read } = instrumented({ size: 1, checkoutTimeoutMs: 100 });
    await pool.checkout();
    const controller = new AbortController();
    [{}, {}, { signal: controller.signal }].forEach((options) => watch(pool.checkout(options)));
    controller.abort();
    await advance(100);
    expect(await read()).toMatchObject({ timeouts: 2, pending_requests: 0 });
  });

  it('counts refusals by their reason, from 0, and leaves timeouts and aborts out', async () => {
    const { pool, server, read } = instrumented({ size: 1, maxWaiting: 2, queueTargetMs: 50 });
    const REFUSALS = 'leasehold.pool.refusals';
    const refusals = async () => Object.entries(await read()).filter(([name]) => name.startsWith(REFUSALS));
    expect(Object.fromEntries(await refusals())).toEqual({
      [`${REFUSALS} queue-full`]: 0,
      [`${REFUSALS} overload`]: 0,
    });
    server.on.connect = () => Promise.reject(new Error('refused'));
    await pool.checkout().catch(() => {});
    server.on.connect = undefined;
    await pool.checkout();
    for (const timeoutMs of [10, 5000, 5000]) watch(pool.checkout({ timeoutMs }));
    await advance(2000);
    expect(Object.fromEntries(await refusals())).toEqual({
      [`${REFUSALS} connect-failed`]: 1,
      [`${REFUSALS} queue-full`]: 1,
      [`${REFUSALS} overload`]: 1,
    });
  });

  it('counts leaks and stalls, and does not silence their warnings', async () => {
    const warning = vi.spyOn(process, 'emitWarning').mockReturnValue();
    onTestFinished(() => warning.mockRestore());
    const { meterProvider, read } = sdk();
    const pool = createPool({
      adapter: fakeServer().adapter,
      size: 1,
      leakWarningMs: 1000,
      checkoutTimeoutMs: 11_000,
    });
    instrumentPool(pool, { meterProvider });
    const lease = await pool.checkout();
    watch(pool.checkout());
    await advance(11_000);
    expect(await read()).toMatchObject({
      'leasehold.pool.leaks held-too-long': 1,
      'leasehold.pool.stalls': 1,
    });
    expect(warning.mock.calls.map(([, { code }]) => code)).toEqual(['LEASEHOLD_LEAK', 'LEASEHOLD_STALL']);
    lease.release();
    await pool.close();
  });

  it('reports no maximum for a pool without one', async () => {
    const values = await instrumented({ size: Infinity }).read();
    expect(Object.keys(values).filter((name) => name.includes('max'))).toEqual([]);
    expect(values['count idle']).toBe(0);
  });

  it('drops to zero, and records no more, once it is stopped', async () => {
    const { pool, read, stop } = instrumented();
    await fill(pool, 2);
    expect(await read()).toMatchObject({ 'count idle': 2 });
    stop();
    stop();
    await fill(pool, 3);
    expect(await read()).toMatchObject({ 'count idle': 0, max: 0, use_time: { count: 2 } });
  });

  it('reports a pool while it drains, and zeros once it is closed', async () => {
    const { pool, read } = instrumented();
    const lease = await pool.checkout();
    const closing = pool.close();
    expect(await read()).toMatchObject({ 'count used': 1, max: 5 });
    lease.release();
    await closing;
    expect(await read()).toMatchObject({ 'count used': 0, max: 0 });
  });

  it('gives each pool a name of its own', async () => {
    const { meterProvider, read } = instrumented({ size: 1 });
    instrumentPool(makePool({ size: 2 }).pool, { meterProvider });
    instrumentPool(makePool({ size: 3, role: 'reading' }).pool, { meterProvider });
    instrumentPool(makePool({ size: 4 }).pool, { meterProvider, name: 'jobs' });
    const sizes = [];
    for (const name of ['primary', 'primary-2', 'primary/reading/default', 'jobs'])
      sizes.push((await read(name)).max);
    expect(sizes).toEqual([1, 2, 3, 4]);
  });

  it('hands the name of a closing pool to its replacement', async () => {
    const { pool, meterProvider, read, stop } = instrumented();
    const lease = await pool.checkout();
    void pool.close();
    instrumentPool(makePool({ size: 9 }).pool, { meterProvider });
    lease.release();
    stop();
    const values = await read();
    expect(values).toMatchObject({ max: 9 });
    expect(values.use_time).toBeUndefined();
  });

  it('takes a drop-in itself', async () => {
    const { meterProvider, read } = sdk();
    const dropIn = new Pool({ max: 7 });
    instrumentPool(dropIn, { meterProvider });
    expect(await read()).toMatchObject({ max: 7 });
    await dropIn.end();
  });

  it('uses the global provider by default', async () => {
    const { meterProvider, read } = sdk();
    metrics.setGlobalMeterProvider(meterProvider);
    onTestFinished(() => metrics.disable());
    instrumentPool(makePool().pool);
    expect(await read()).toMatchObject({ max: 5 });
  });

  it('refuses what would be counted twice, or mixed up, and bad arguments', () => {
    const { pool, meterProvider } = instrumented();
    const other = makePool().pool;
    expect(() => instrumentPool(pool, { meterProvider })).toThrow(UsageError);
    expect(() => instrumentPool(other, { meterProvider, name: 'primary' })).toThrow(ConfigError);
    expect(() => instrumentPool({})).toThrow(/a pool from createPool/);
    expect(() => instrumentPool(other, { meter: {} })).toThrow(/use meterProvider/);
    expect(() => instrumentPool(other, { meterProvider: {} })).toThrow(/must be a MeterProvider/);
  });
});

it('keeps no pool alive', async () => {
  const { meterProvider, read } = sdk();
  instrumentPool(createPool({ adapter: fakeServer().adapter }), { meterProvider });
  await vi.waitFor(async () => {
    globalThis.gc();
    expect(await read()).toMatchObject({ max: 0 });
  }, 30_000);
});
