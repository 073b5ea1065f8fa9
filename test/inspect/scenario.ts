import { createOwner, runAsOwner } from '../../src/index.js';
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

/** Outlasts the function that started it, with no timer. */
async function turns(count) {
  for (let turn = 0; turn < count; turn++) await undefined;
}

/** Blocks, a sticky connection and a pin; transactions that commit, roll back and lose their connection. */
export async function shareAndTransact(pool) {
  const secret = new Error('password=hunter2');
  const fail = () => Promise.reject(secret);
  await pool.transaction(async (db) => {
    await db.query("alter role app password 'hunter2'");
    await pool.transaction(fail).catch(() => {});
    void pool.withConnection(() => turns(50));
    return db;
  });
  await runAsOwner(async () => {
    await pool.connection();
    await pool.transaction(() => Promise.all([fail(), pool.withConnection(() => turns(50))])).catch(() => {});
  });
  await pool.transaction((db) => db.link.broken(secret)).catch(() => {});
  const pin = await pool.pin();
  await pool.transaction((db) => db.query('select 1'));
  await pin.release();
}
