import fc from 'fast-check';
import { vi } from 'vitest';
import { createPool, type Adapter, type Pool, type PoolConfig, type PoolEvents } from '../../../src/index.js';
import { SHRINKS } from './effort.js';

export class Socket {
  constructor(readonly id: number) {}

  identify() {
    return this.id;
  }
}

/** A pool of sockets that are numbered from 1, and open at once. */
export function plainPool(config: Partial<PoolConfig<Socket>> = {}, adapter: Partial<Adapter<Socket>> = {}) {
  let opened = 0;
  const connect = () => new Socket(++opened);
  return createPool({
    adapter: { connect, disconnect() {}, reset() {}, fenced: true, ...adapter },
    ...config,
  });
}

export function heard<Name extends keyof PoolEvents>(pool: Pool<Socket>, name: Name) {
  const payloads: PoolEvents[Name][] = [];
  pool.on(name, (payload) => payloads.push(payload));
  return payloads;
}

export const pass = (ms: number) => vi.advanceTimersByTimeAsync(ms);

export const failureOf = (work: () => unknown) =>
  (async () => work())().then(
    () => undefined,
    (error) => error,
  );

/** Checks a seeded property, each run on fake timers of its own. */
export function holds<T>(inputs: fc.Arbitrary<T>, check: (input: T) => unknown, numRuns = 60) {
  const property = fc.asyncProperty(inputs, async (input) => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance', 'Date'] });
    try {
      await check(input);
    } finally {
      vi.useRealTimers();
      vi.restoreAllMocks();
    }
  });
  return fc.assert(property, { seed: 2026, numRuns, endOnFailure: !SHRINKS });
}
