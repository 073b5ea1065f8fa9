// Thirty tenants of one shop, each with a drop-in. Most are well, and five have a trouble each.
import { setTimeout as sleep } from 'node:timers/promises';
import { runAsOwner, type Registry } from '../../src/index.js';
import { Pool } from '../../src/integrations/pg-pool/index.js';

const TENANTS = 30;
const [STUCK, UNMIGRATED, DROPPED, RUSHED, ASLEEP] = [23, 17, 8, 12, 28];

async function leaveOpen(pool: Pool): Promise<void> {
  const client = await pool.connect();
  await client.query('begin');
  await client.query("select * from coupons where code = 'WELCOME'");
  await sleep(600_000, undefined, { ref: false });
  client.release();
}

export async function runTenants(registry: Registry, url: string, signal: AbortSignal): Promise<void> {
  const pools = Array.from({ length: TENANTS }, (_, index) => {
    const tenant = index + 1;
    const connectionString =
      tenant === DROPPED ? Object.assign(new URL(url), { pathname: '/gone' }).href : url;
    const pool = new Pool({ connectionString, max: 2, connectionTimeoutMillis: 1500 });
    pool.leasehold.on('leak', () => {});
    return registry.establish(pool, { name: `tenant-${tenant}` });
  });
  // The failures are the point, and the dashboard shows them.
  const start = (work: Promise<unknown>) => void work.catch(() => {});
  for (const name of ['POST /coupons', 'job expire-coupons'])
    start(runAsOwner(() => leaveOpen(pools[STUCK - 1]!), { name }));

  while (!signal.aborted) {
    pools.forEach((pool, index) => {
      const tenant = index + 1;
      if (tenant === RUSHED)
        for (let count = 0; count < 4; count++) start(pool.query('select place_order(0.2)'));
      else if (tenant !== ASLEEP && Math.random() < 0.5)
        start(pool.query(tenant === UNMIGRATED ? 'select * from invoices' : 'select search_orders(0.03)'));
    });
    await sleep(300);
  }
}
