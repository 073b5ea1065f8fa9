// One process of a service. It prints the ids of the server's backends that it was given.
import { pgAdapter } from '../../src/adapters/pg/index.js';
import { createPool } from '../../src/index.js';

const [url, name, size, count] = process.argv.slice(2);
const pool = createPool({ adapter: pgAdapter(url), size, checkoutTimeoutMs: 50_000, pingTimeoutMs: 50_000 });
const db = pool.proxy();
const add = (index, kind) => db.query('insert into items values ($1, $2, $3)', [name, index, kind]);
const backends = new Set();

async function commit(index) {
  await pool.transaction(async () => {
    await db.query(`select set_config('my.owner', $1, true)`, [`${name} ${index}`]);
    await add(index, 'committed');
    await pool.transaction(() => add(index, 'nested').then(() => db.query('select 1 / 0'))).catch(() => {});
    const { rows } = await db.query(
      `select current_setting('my.owner') as owner, pg_backend_pid() as backend`,
    );
    if (rows[0].owner !== `${name} ${index}`) throw new Error(`In the transaction of ${rows[0].owner}.`);
    backends.add(rows[0].backend);
  });
}

/** Unless the pool rolls this back, it keeps one of PgBouncer's few server connections from everyone. */
const abandon = (index) => pool.withConnection(() => db.query('begin').then(() => add(index, 'abandoned')));

await Promise.all(
  Array.from({ length: Number(count) }, (_, index) => [commit(index), abandon(index)]).flat(),
);
await pool.close();
console.log(JSON.stringify([...backends]));
