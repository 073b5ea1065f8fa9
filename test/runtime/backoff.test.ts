import fc from 'fast-check';
import { expect, it, vi } from 'vitest';
import { holds, plainPool, Socket } from '../properties/shared/plain-pool.js';

const LONGEST_MS = 1000;
const chances = fc.integer({ min: 0, max: 99 }).map((percent) => percent / 100);

/** For each outage, which lasts for so many connects, the pauses between them. */
async function pausesIn(outages: number[], chance: number) {
  vi.spyOn(Math, 'random').mockReturnValue(chance);
  let failuresLeft = 0;
  let times: number[] = [];
  function connect() {
    times.push(performance.now());
    if (failuresLeft-- > 0) throw new Error('The server is down.');
    return new Socket(0);
  }
  const pool = plainPool({ size: 1, checkoutTimeoutMs: Infinity }, { connect });
  (await pool.checkout()).discard();
  const pauses: number[][] = [];
  for (const failures of outages) {
    [failuresLeft, times] = [failures, []];
    const waiting = pool.checkout();
    await vi.advanceTimersByTimeAsync(failures * LONGEST_MS);
    expect(times).toHaveLength(failures + 1);
    (await waiting).discard();
    pauses.push(times.slice(1).map((time, index) => time - times[index]));
  }
  await pool.close();
  return pauses;
}

it('retries begin within a tenth of a second, and grow apart until they are half a second to a second apart', () =>
  holds(
    chances,
    async (chance) => {
      const [pauses] = await pausesIn([9], chance);
      expect(pauses[0]).toBeGreaterThan(10);
      expect(pauses[0]).toBeLessThanOrEqual(100);
      expect(pauses).toEqual(pauses.toSorted((a, b) => a - b));
      expect(pauses.at(-1)).toBeGreaterThanOrEqual(LONGEST_MS / 2);
      expect(pauses.at(-1)).toBeLessThanOrEqual(LONGEST_MS);
    },
    20,
  ));

it('each outage is retried as promptly as the first, however long the last one was', () =>
  holds(
    fc.tuple(fc.array(fc.integer({ min: 1, max: 8 }), { maxLength: 4 }), chances),
    async ([outages, chance]) => {
      const [first, ...later] = await pausesIn([8, ...outages], chance);
      for (const pauses of later) expect(pauses).toEqual(first.slice(0, pauses.length));
    },
    20,
  ));

it('processes that draw different chances do not retry in step', () =>
  holds(
    chances,
    async (chance) => {
      expect(await pausesIn([3], chance)).not.toEqual(await pausesIn([3], (chance + 0.5) % 1));
    },
    10,
  ));
