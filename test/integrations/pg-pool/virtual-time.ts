import { onTestFinished, vi } from 'vitest';

/**
 * Lets a test move the pool's clock, while sockets work as ever. With a real Date, the pool would take a slow
 * machine for a frozen process, and age its connections.
 */
export function useVirtualTime(options = {}) {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance', 'Date'], ...options });
  onTestFinished(() => void vi.useRealTimers());
}

/** Moves the clock in small steps until `work` settles, and gives its outcome and the time that took. */
export async function runUntilSettled(work) {
  const start = performance.now();
  let outcome;
  work.then(
    (value) => (outcome = { value }),
    (error) => (outcome = { error }),
  );
  while (!outcome && performance.now() - start < 60_000) {
    for (let turn = 0; turn < 20; turn++) await new Promise(setImmediate);
    if (!outcome) await vi.advanceTimersByTimeAsync(20);
  }
  return { ...outcome, ms: performance.now() - start };
}
