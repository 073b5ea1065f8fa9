import { onTestFinished } from 'vitest';
import { Pool } from '../../../src/integrations/pg-pool/index.js';
import { server } from '../../adapters/pg/setup.js';

export * from '../../adapters/pg/setup.js';

export function open(options = {}) {
  const pool = new Pool({ ...server.options, ...options });
  onTestFinished(() => pool.leasehold.on('leak', () => {}).close({ timeoutMs: 100 }));
  return pool;
}

export const counts = ({ totalCount, idleCount, waitingCount }) => ({
  total: totalCount,
  idle: idleCount,
  waiting: waitingCount,
});

export const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));

/** The arguments that `call` passes to its callback. */
export const calledBack = (call) => new Promise((resolve) => call((...args) => resolve(args)));
