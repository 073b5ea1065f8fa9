import { expect, onTestFinished, test } from 'vitest';
import { pgAdapter } from '../../../src/adapters/pg/index.js';
import { createRegistry } from '../../../src/index.js';
import { server, until, useServer, valueOf } from '../../adapters/pg/setup.js';

const [TENANTS, CAP] = [1000, 20];

// The server keeps the count itself, at every login: one session too many is refused.
useServer(`create role tenant login password 'secret' connection limit ${CAP}`);
const SESSIONS = "select count(*)::int from pg_stat_activity where usename = 'tenant'";

test('1,000 pools never show the server more than maxConnections, and each is served beside one that never rests', async () => {
  const url = `postgres://tenant:secret@127.0.0.1:${server.port}/postgres`;
  const registry = createRegistry({ maxConnections: CAP });
  onTestFinished(() => registry.close({ timeoutMs: 100 }));
  const errors: unknown[] = [];
  const [greedy, ...others] = Array.from({ length: TENANTS }, (_, index) =>
    registry
      .establish({ adapter: pgAdapter(url), shard: `t${index}`, size: CAP, checkoutTimeoutMs: 120_000 })
      .on('error', (error) => errors.push(error)),
  );
  let most = 0;
  const look = async (db) => void (most = Math.max(most, await valueOf(db, SESSIONS)));

  // It takes every connection, and has more callers waiting for as long as the others need.
  const leases = await Promise.all(Array.from({ length: CAP }, () => greedy.checkout()));
  await look(leases[0].connection);
  let isOver = false;
  const callers = Array.from({ length: 2 * CAP }, async () => {
    while (!isOver) await greedy.withConnection((db) => db.query('select pg_sleep(0.005)'));
  });
  const served = Promise.allSettled(others.map((pool) => pool.withConnection(look)));
  for (const lease of leases) lease.release();
  const outcomes = await served;
  isOver = true;
  await Promise.all(callers);

  expect([outcomes.filter(({ status }) => status === 'rejected'), errors, most]).toEqual([[], [], CAP]);
  await registry.close();
  await until(async () => expect(await server.query(SESSIONS)).toEqual([{ count: 0 }]));
}, 180_000);
