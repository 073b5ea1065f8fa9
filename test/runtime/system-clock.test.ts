// The pool's clock under the real timers, with the system's clocks set by the test.
import { afterEach, expect, it, vi } from 'vitest';

afterEach(() => void vi.useRealTimers().restoreAllMocks());

/** Loads the environment in a process that is two seconds old, on a machine that has been up for a day. */
async function load() {
  const clock = { ms: 2000, wallLeadMs: 1.7e12 };
  vi.spyOn(process, 'hrtime').mockImplementation(() => [
    86_400 + Math.floor(clock.ms / 1000),
    (clock.ms % 1000) * 1e6,
  ]);
  vi.spyOn(process, 'uptime').mockImplementation(() => clock.ms / 1000);
  vi.spyOn(performance, 'now').mockImplementation(() => clock.ms + 0.5);
  vi.spyOn(Date, 'now').mockImplementation(() => clock.ms + clock.wallLeadMs);
  vi.resetModules();
  const { systemEnvironment: environment, ...rest } = await import('../../src/runtime/environment.js');
  return { ...rest, clock, environment, frozenMs: () => environment.frozenMs(environment.now()) };
}

it('reads the age of the process', async () => {
  const { clock, environment, readClock } = await load();
  clock.ms = 5250;
  expect([environment.now(), readClock()]).toEqual([5250, 5250]);
});

it('tells what performance.now() gave at a reading, with real timers and with fake ones', async () => {
  const { clock, readClock, asPerformanceNow } = await load();
  const reading = readClock();
  clock.ms = 5250;
  expect(asPerformanceNow(reading)).toBe(2000.5);
  vi.useFakeTimers();
  vi.advanceTimersByTime(7);
  expect(asPerformanceNow(readClock())).toBe(performance.now());
});

it('goes on from where it was when fake timers come, and when they go', async () => {
  const { clock, environment } = await load();
  clock.ms = 3000;
  vi.useFakeTimers();
  expect(environment.now()).toBe(3000);
  vi.advanceTimersByTime(60_000);
  expect(environment.now()).toBe(63_000);
  vi.useRealTimers();
  expect(environment.now()).toBe(63_000);
  clock.ms += 5;
  expect(environment.now()).toBe(63_005);
});

it('counts each jump of the wall clock as a freeze, from the moment that it is loaded', async () => {
  const { clock, frozenMs } = await load();
  for (const totalMs of [5000, 10_000]) {
    clock.wallLeadMs += 5000;
    clock.ms += 1;
    expect(frozenMs()).toBe(totalMs);
  }
});

it('reads the wall clock once for steps in the same instant, unless a test has replaced it', async () => {
  const { frozenMs } = await load();
  const wallClock = vi.mocked(Date.now).mockClear();
  expect([frozenMs(), frozenMs(), wallClock.mock.calls.length]).toEqual([0, 0, 0]);
  Date.now = () => wallClock() + 5000;
  expect(frozenMs()).toBe(5000);
  Date.now = wallClock;
});

it('does not take the date of a fake clock for a freeze', async () => {
  const { frozenMs } = await load();
  vi.useFakeTimers({ now: 2e12 });
  expect(frozenMs()).toBe(0);
});

it('sets timers that Node can take, which keep the process alive again after ref', async () => {
  const { environment } = await load();
  const set = vi.spyOn(globalThis, 'setTimeout');
  const timer = environment.setTimer(() => {}, 2 ** 31);
  const [[, delayMs]] = set.mock.calls;
  timer.unref();
  timer.ref();
  const keepsAlive = set.mock.results[0].value.hasRef();
  timer.cancel();
  expect([delayMs, keepsAlive]).toEqual([2 ** 31 - 1, true]);
});
