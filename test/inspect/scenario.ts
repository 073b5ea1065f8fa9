import { createOwner } from '../../src/index.js';
import { advance, fill, never, watch } from '../support/fake-server.js';

export const CONFIG = { size: 3, checkoutTimeoutMs: 200 };

/** A pool's whole life: queueing, a timeout, a reset, a theft, pings, an outage, a disconnect and the close. */
export async function liveThroughEverything(pool, server) {
  await fill(pool, 3);
  const owner = createOwner({ name: 'job' });
  const [dirty, broken] = [await pool.checkout(), await pool.checkout()];
  await pool.checkout({ owner });
  watch(pool.checkout());
  await advance(200);
  const waiter = pool.checkout();
  dirty.connection.dirty = true;
  dirty.release();
  (await waiter).release();
  broken.connection.link.broken(new Error('password=hunter2'));
  owner.end();
  await advance(2000);
  (await pool.checkout()).release();

  await pool.disconnect();
  server.on.connect = () => Promise.reject(new Error('password=hunter2'));
  const patient = pool.checkout({ timeoutMs: 5000 });
  await advance(300);
  server.on.connect = undefined;
  await advance(1000);
  (await patient).release();

  server.on.ping = never;
  await advance(2000);
  const afterSilence = pool.checkout({ timeoutMs: 5000 });
  await advance(1500);
  await afterSilence;
  const closing = pool.close({ timeoutMs: 100 });
  await advance(200);
  await closing;
}
