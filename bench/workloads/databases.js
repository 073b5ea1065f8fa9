import { clients, openPool } from '../clients.js';
import { throughput } from '../measure.js';
import { SIZE } from '../pools.js';
import { ORDERS } from '../shop.js';

const CALLERS = 50;
/**
 * In turns of 100 ms among six entrants, the cores idle, and a pool shows up to a quarter less than it does alone.
 * For about four seconds V8 is still compiling, on the same cores, and a figure would mostly tell how much code it has.
 */
const TURNS = { turnMs: 500, warmUpTurns: 10, turns: 8 };

async function queries(query, slow) {
  let latencies = [];
  let slowUnderWay;
  const loop = async (more) => {
    while (more()) {
      if (slow) slowUnderWay ??= slow().then(() => (slowUnderWay = undefined));
      const start = performance.now();
      await query();
      latencies.push(performance.now() - start);
    }
  };
  const onWarm = () => (latencies = []);
  const rate = await throughput(CALLERS, loop, { ...TURNS, onWarm });
  return { rate, p99: latencies.sort((a, b) => a - b)[Math.floor(0.99 * latencies.length)] };
}

/** With `hasSlow`, one more caller runs a statement of 50 ms again and again. Its times are not counted. */
export async function postgres(name, url, client, work, hasSlow) {
  const calls = await clients[client](await openPool(name, url));
  let turn = 0;
  // 7919 is a prime, so this visits each key once before any twice.
  return queries(() => calls[work](1 + ((turn++ * 7919) % ORDERS)), hasSlow && calls.slow);
}

export async function mariadb(name, uri) {
  if (name.startsWith('mysql2')) {
    // It has no timeout on the wait.
    const pool = (await import('mysql2/promise')).createPool({ uri, connectionLimit: SIZE });
    return queries(() => pool.query('select 1'));
  }
  const [{ createPool }, { mysql2Adapter }] = await Promise.all([
    import('leasehold'),
    import('leasehold/mysql2'),
  ]);
  const pool = createPool({ adapter: mysql2Adapter(uri), size: SIZE });
  if (name !== 'leasehold') return queries(() => pool.withConnection((db) => db.query('select 1')));
  return queries(async () => {
    const lease = await pool.checkout();
    try {
      return await lease.connection.query('select 1');
    } finally {
      lease.release();
    }
  });
}
