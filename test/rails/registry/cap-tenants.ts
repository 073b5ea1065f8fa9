import { expect, onTestFinished } from 'vitest';
import { createRegistry } from '../../../src/index.js';
import { advance, fakeServer, sleep } from '../../support/fake-server.js';

/** Gives the function that adds a tenant under one cap. Each has a server, whose manner a test may change. */
export function underCap(maxConnections) {
  const registry = createRegistry({ maxConnections });
  onTestFinished(() => void registry.close({ timeoutMs: 0 }));
  return (name, { answerMs = 0, closeMs = 0, ...config } = {}) => {
    const server = fakeServer();
    const pool = registry.establish({ adapter: server.adapter, name, size: 10, ...config });
    for (const event of ['leak', 'stall', 'error']) pool.on(event, () => {});
    /** `cutAfterMs` says how long each connect had lasted when it was told to give up. */
    const tenant = { pool, server, answerMs, closeMs, refuses: false, cutAfterMs: [] };
    server.on.disconnect = () => tenant.closeMs > 0 && sleep(tenant.closeMs);
    server.on.connect = ({ signal }) =>
      new Promise((resolve, reject) => {
        const start = performance.now();
        const giveUp = () => (tenant.cutAfterMs.push(performance.now() - start), reject(signal.reason));
        const answer = () => {
          signal.removeEventListener('abort', giveUp);
          if (tenant.refuses) reject(new Error('refused'));
          else resolve();
        };
        signal.addEventListener('abort', giveUp);
        if (tenant.answerMs === 0) answer();
        else if (tenant.answerMs < Infinity) setTimeout(answer, tenant.answerMs);
      });
    return tenant;
  };
}

export const hold = ({ pool }, count) => Promise.all(Array.from({ length: count }, () => pool.checkout()));

/** Shows the cap connects that take these times, one after another, and leaves no connection open. */
export async function showConnects(add, times) {
  const tenant = add('earlier');
  for (tenant.answerMs of times) {
    const done = tenant.pool.withConnection(() => {});
    await advance(tenant.answerMs);
    await done;
    await tenant.pool.flushAll();
  }
}

/** Enough quick connects that a cap gives the next one no more than a quarter of a second. */
export const QUICK = Array(7).fill(0);

/** Its server refuses one connect, and would answer the next. */
export async function failOnce(tenant) {
  tenant.refuses = true;
  await expect(tenant.pool.checkout()).rejects.toThrow('refused');
  tenant.refuses = false;
}

/** Moves the clock on by `ms`, and sees that the waiter is served then and no sooner. */
export async function expectServedAfter(waiter, ms) {
  await advance(ms - 1);
  expect(waiter.state).toBe('pending');
  await advance(1);
  expect(waiter.state).toBe('resolved');
}
