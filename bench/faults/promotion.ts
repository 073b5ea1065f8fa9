// npm run bench:promotion. For how long do writes fail when a primary is lost and its standby is promoted?
import { setTimeout as sleep } from 'node:timers/promises';
import { Pool } from '../../src/integrations/pg-pool/index.js';
import { startPostgres } from '../../test/support/postgres.js';
import { startTcpProxy } from '../../test/support/tcp-proxy.js';
import { median } from '../measure.js';

const ROUNDS = 5;
const WRITERS = 20;

async function failOver(how: 'crashes' | 'goes silent') {
  const primary = await startPostgres();
  await primary.query('create table writes (id int)');
  const standby = await startPostgres({ standbyOf: primary });
  await primary.query("alter system set synchronous_standby_names = '*'");
  await primary.restart();
  const proxy = await startTcpProxy(primary.port);
  const pool = new Pool({
    ...primary.options,
    host: '127.0.0.1,127.0.0.1',
    port: `${proxy.port},${standby.port}`,
    target_session_attrs: 'read-write',
    leasehold: { queryTimeoutMs: 1000 },
  });

  const acknowledged: { id: number; at: number }[] = [];
  let [lastId, failed, isOver] = [0, 0, false];
  // It waits until the standby has come back.
  await primary.query('insert into writes values (0)');
  const writers = Array.from({ length: WRITERS }, async () => {
    for (; !isOver; await sleep(5)) {
      const id = ++lastId;
      await pool.query('insert into writes values ($1)', [id]).then(
        () => acknowledged.push({ id, at: performance.now() }),
        () => failed++,
      );
    }
  });
  await sleep(1000);
  if (how === 'goes silent') {
    proxy.stopAnswering();
    proxy.silence();
  }
  await primary.halt({ crash: true });
  const lostAt = performance.now();
  await standby.query('select pg_promote()');
  const promotedAt = performance.now();
  while (acknowledged.at(-1)!.at < promotedAt) await sleep(10);
  await sleep(500);
  isOver = true;
  await Promise.all(writers);
  await pool.end();

  const ids = (await standby.query<{ id: number }>('select id from writes')).map(({ id }) => id);
  await Promise.all([proxy.stop(), primary.stop(), standby.stop()]);
  const stored = new Set(ids);
  return {
    promotionMs: promotedAt - lostAt,
    noWritesMs: Math.max(...acknowledged.slice(1).map(({ at }, index) => at - acknowledged[index].at)),
    failed,
    lost: acknowledged.filter(({ id }) => !stored.has(id)).length,
    twice: ids.length - stored.size,
  };
}

process.once('SIGINT', () => process.exit(130));
for (const how of ['crashes', 'goes silent'] as const) {
  const rounds = [];
  while (rounds.length < ROUNDS) rounds.push(await failOver(how));
  console.log(`The primary ${how}. Median and range of ${ROUNDS} rounds:`);
  for (const key of Object.keys(rounds[0])) {
    const values = rounds.map((round) => Math.round(round[key]));
    console.log(`  ${key}: ${median(values)} (${Math.min(...values)} to ${Math.max(...values)})`);
  }
  if (rounds.some(({ lost, twice }) => lost + twice > 0)) process.exitCode = 1;
}
