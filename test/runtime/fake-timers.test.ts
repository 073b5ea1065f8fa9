import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { ConnectionTimeoutError, createPool } from '../../src/index.js';

const realTimeout = setTimeout;
const sleep = (ms) => new Promise((resolve) => realTimeout(resolve, ms));
const until = (check) => vi.waitFor(check, { timeout: 20_000, interval: 5 });
afterEach(() => void vi.useRealTimers());

function open(config = {}) {
  const pool = createPool({ adapter: { connect: () => ({}), disconnect() {}, ping() {} }, ...config });
  onTestFinished(() => pool.on('leak', () => {}).close({ timeoutMs: 0 }));
  return pool.on('stall', () => {});
}
const SINONS_LIMIT = 1000;
const use = (pool) => pool.withConnection(() => {});

describe.each(['runAllTimers', 'runAllTimersAsync'])('%s', (runAll) => {
  it('ends, with a connection kept alive, another held, and a caller who would wait for ever', async () => {
    vi.useFakeTimers({ loopLimit: SINONS_LIMIT });
    const kept = open({ minSize: 1, reapingFrequencyMs: 1000 });
    const full = open({ size: 1, checkoutTimeoutMs: Infinity });
    await use(kept);
    const lease = await full.checkout();
    const waiter = use(full);
    await vi[runAll]();
    expect(vi.getTimerCount()).toBe(0);
    lease.release();
    await waiter;
  });

  it('leaves the reaper as punctual as before for the next borrower', async () => {
    vi.useFakeTimers();
    const pool = open({ idleTimeoutMs: 1000 });
    await vi[runAll]();
    await use(pool);
    await vi.advanceTimersByTimeAsync(999);
    expect(pool.stat().idle).toBe(1);
    await vi.advanceTimersByTimeAsync(1);
    expect(pool.stat().idle).toBe(0);
  });
});

describe('once fake timers are gone', () => {
  it('a reaper that rang under them goes on', async () => {
    const pool = open({ idleTimeoutMs: 10 });
    vi.useFakeTimers();
    await sleep(40);
    vi.useRealTimers();
    await use(pool);
    await until(() => expect(pool.isConnected()).toBe(false));
  });

  it('a pool that was made and used under them, hours ahead, closes its idle connection', async () => {
    vi.useFakeTimers();
    const pool = open({ idleTimeoutMs: 10 });
    vi.advanceTimersByTime(10 * 3_600_000);
    await use(pool);
    await sleep(40);
    expect(pool.isConnected()).toBe(true);
    vi.useRealTimers();
    await until(() => expect(pool.isConnected()).toBe(false));
  });

  it('a wait still times out, though an earlier one left its timer with them', async () => {
    vi.useFakeTimers();
    const pool = open({ size: 1, checkoutTimeoutMs: 10 });
    await pool.checkout();
    vi.useRealTimers();
    await expect(pool.checkout()).rejects.toThrow(ConnectionTimeoutError);
  });
});

it('fake timers drive a pool that is older than they are', async () => {
  const pool = open({ size: 1, idleTimeoutMs: 60_000 });
  const lease = await pool.checkout();
  vi.useFakeTimers();
  const failure = pool.checkout().catch((error) => error);
  await vi.advanceTimersByTimeAsync(5000);
  expect(await failure).toBeInstanceOf(ConnectionTimeoutError);
  lease.release();
  await vi.advanceTimersByTimeAsync(80_000);
  expect(pool.isConnected()).toBe(false);
});
