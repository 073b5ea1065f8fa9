import { expect, test } from 'vitest';
import { Pool } from '../../src/pool/pool.js';

/** Waits 5 s on a full pool, while its timers ring late by these amounts in turn, and gives the error. */
async function timeoutWith(latenesses) {
  let now = 0;
  const timers = new Set();
  const environment = {
    now: () => now,
    random: () => 0,
    timerSource: () => timers,
    setTimer(ring, delayMs) {
      const timer = { ring, at: now + delayMs, cancel: () => timers.delete(timer), ref() {}, unref() {} };
      timers.add(timer);
      return timer;
    },
  };
  const pool = new Pool(
    { adapter: { connect() {}, disconnect() {} }, size: 1, reapingFrequencyMs: 0 },
    environment,
  );
  await pool.checkout();
  const error = pool.checkout().catch((reason) => reason);
  for (const timer of timers) {
    timer.cancel();
    now = timer.at + (latenesses.shift() ?? 0);
    timer.ring();
  }
  return error;
}

test('a timeout does not blame a pause that was a small part of the wait', async () => {
  expect((await timeoutWith([0, 80])).message).not.toMatch(/stalled/);
});

test('a timeout blames a long stall, even with a short one after it', async () => {
  const { message, details } = await timeoutWith([2000, 80]);
  expect([details.stalledMs, message]).toEqual([2000, expect.stringMatching(/stalled for at least 2000 ms/)]);
});
