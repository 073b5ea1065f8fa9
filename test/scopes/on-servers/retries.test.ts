import { expect, onTestFinished, test } from 'vitest';
import { mysql2Adapter } from '../../../src/adapters/mysql2/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { kill, pidOf } from '../../adapters/pg/setup.js';
import { deferred } from '../../support/fake-server.js';
import { startMariadb } from '../../support/mariadb.js';
import { hasServer } from '../../support/programs.js';
import { notes, poolOn, server, useNotes, write } from './setup.js';

useNotes();

test('serializable increments side by side all count', async () => {
  await server.query('create table counter as select 0 as count');
  const pool = poolOn(pgAdapter(server.url), { size: 4 });
  let attempts = 0;
  const increment = async (db) => {
    attempts++;
    const { rows } = await db.query('select count from counter');
    await db.query('update counter set count = $1', [rows[0].count + 1]);
  };
  await Promise.all(
    Array.from({ length: 12 }, () => pool.transaction(increment, { isolation: 'serializable', retries: 50 })),
  );
  expect(await server.query('select count from counter')).toEqual([{ count: 12 }]);
  expect(attempts).toBeGreaterThan(12);
});

const ADAPTERS = {
  PostgreSQL: async () => pgAdapter({ connectionString: server.url, options: '-c deadlock_timeout=50' }),
  MariaDB: async () => {
    const mariadb = await startMariadb();
    onTestFinished(() => mariadb.stop());
    return mysql2Adapter(mariadb.url);
  },
};

const INSTALLED = hasServer('mariadbd') ? ['PostgreSQL', 'MariaDB'] : ['PostgreSQL'];

test.each(INSTALLED)('both sides of a deadlock commit once, on %s', async (name) => {
  const pool = poolOn(await ADAPTERS[name](), { size: 2 });
  const db = pool.proxy();
  await db.query('create table pair (id int primary key, count int)');
  await db.query('insert into pair values (0, 0), (1, 0)');
  const locked = [deferred(), deferred()];
  let attempts = 0;
  const update = async (first) => {
    attempts++;
    await db.query(`update pair set count = count + 1 where id = ${first}`);
    locked[first].resolve();
    await locked[1 - first].promise;
    await db.query(`update pair set count = count + 1 where id = ${1 - first}`);
  };
  await Promise.all([0, 1].map((first) => pool.transaction(() => update(first), { retries: 3 })));
  const result = await db.query('select count from pair');
  expect(result.rows ?? result[0]).toEqual([{ count: 2 }, { count: 2 }]);
  expect(attempts).toBeGreaterThan(2);
});

test('a repeatable block runs once after an ordinary error, and keeps its connection', async () => {
  const pool = poolOn();
  const pids = [];
  const work = async (db) => (pids.push(await pidOf(db)), await write(db, 'once'), db.query('select 1/0'));
  await expect(pool.withConnection(work, { retries: 2 })).rejects.toMatchObject({ code: '22012' });
  expect([pids, await notes()]).toEqual([[await pool.withConnection(pidOf)], ['once']]);
});

test('a repeatable block outlives a backend that is killed under its query', async () => {
  const pool = poolOn();
  let attempts = 0;
  const work = async (db) => {
    if (attempts++ === 0) await Promise.all([kill(await pidOf(db)), db.query('select pg_sleep(20)')]);
    await write(db, 'once');
  };
  await pool.withConnection(work, { retries: 1 });
  expect([attempts, await notes()]).toEqual([2, ['once']]);
});
