import { onTestFinished } from 'vitest';
import { createRegistry } from '../../../src/index.js';
import { fakeServer, sleep, watch } from '../../support/fake-server.js';

export function capped(maxConnections, count = 2, config = {}) {
  const server = fakeServer();
  const registry = createRegistry({ maxConnections });
  const pools = Array.from({ length: count }, (_, index) =>
    registry
      .establish({ adapter: server.adapter, shard: `s${index}`, size: 10, ...config })
      .on('leak', () => {}),
  );
  onTestFinished(() => void registry.close({ timeoutMs: 0 }));
  return { server, registry, pools };
}

/** Callers who each make one query after another. Gives the list of their waits, in which a failure is Infinity. */
export function keepBusy(pool, callers, queryMs) {
  const waits = [];
  let isBusy = true;
  onTestFinished(() => void (isBusy = false));
  const loop = async () => {
    while (isBusy) {
      const start = performance.now();
      const work = () => (waits.push(performance.now() - start), sleep(queryMs));
      await pool.withConnection(work).catch(() => (waits.push(Infinity), sleep(10)));
    }
  };
  for (let caller = 0; caller < callers; caller++) watch(loop());
  return waits;
}
