import { setTimeout as sleep } from 'node:timers/promises';

export const pick = (items) => items[Math.floor(items.length * Math.random())];

let jumpedMs = 0;
const { now } = Date;
Date.now = () => now() + jumpedMs;

/** Each leaves the server up when it is done. */
export function faultsOf({ server, proxy, pool }) {
  const kill = (count) =>
    server.query(`select pg_terminate_backend(pid) from (select pid from pg_stat_activity
      where backend_type = 'client backend' and pid <> pg_backend_pid() order by random() limit ${count}) victims`);
  // A silenced transaction may hold its locks for seconds.
  const locking = (text) => server.query(`set lock_timeout = '3s'; ${text}`).catch(() => {});
  return [
    () => kill(1),
    () => kill(100),
    () => proxy.cut(),
    () => proxy.silence(),
    async () => {
      proxy.stopAnswering();
      proxy.silence();
      await sleep(2000);
      proxy.answer();
    },
    () => server.restart({ downMs: 1000 * Math.random() }),
    () => server.restart({ crash: true }),
    () => locking('begin; lock accounts; select pg_sleep(2.5); commit'),
    () => locking(`alter table accounts ${pick(['add if not exists note text', 'drop if exists note'])}`),
    () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1500 * Math.random()),
    () => (jumpedMs += pick([600_000, -600_000])),
    () => pool.leasehold.recycle(),
  ];
}
