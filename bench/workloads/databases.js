import { throughput } from '../measure.js';
import { SIZE } from '../pools.js';

const CALLERS = 50;
const TIMEOUT_MS = 5000;

async function queries(query) {
  let latencies = [];
  const loop = async (more) => {
    while (more()) {
      const start = performance.now();
      await query();
      latencies.push(performance.now() - start);
    }
  };
  const onWarm = () => (latencies = []);
  const rate = await throughput(CALLERS, loop, { warmUpTurns: 25, turns: 25, onWarm });
  return { rate, p99: latencies.sort((a, b) => a - b)[Math.floor(0.99 * latencies.length)] };
}

export async function postgres(name, connectionString) {
  const { Pool } = await import(name === 'leasehold' ? 'leasehold/pg' : 'pg');
  const pool = new Pool({ connectionString, max: SIZE, connectionTimeoutMillis: TIMEOUT_MS });
  return queries(() => pool.query('select 1'));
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
