import { describe, expect, it, onTestFinished } from 'vitest';
import { runAsOwner } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { startPgBouncer } from '../../support/pgbouncer.js';
import { hasServer } from '../../support/programs.js';
import { CAN_PIPELINE, backend, next, pidOf, poolOn, server, until, useServer } from './setup.js';

useServer('create table notes (text text)');

const ignore = () => {};

async function bouncerUrl() {
  const bouncer = await startPgBouncer(server.url, { serverConnections: 1, clientConnections: 5 });
  onTestFinished(() => bouncer.stop());
  return bouncer.url;
}

describe.runIf(hasServer('pgbouncer'))('behind PgBouncer', () => {
  it("a lease that the pool takes is closed, as a wipe could reach another client's session", async () => {
    const url = await bouncerUrl();
    const [pool, other] = [poolOn(pgAdapter(url)).on('leak', ignore), poolOn(pgAdapter(url))];
    const before = await pool.withConnection((db) => db.processID);
    await next(other, 'select pg_advisory_lock(8)');
    await runAsOwner(async () =>
      (await pool.checkout()).connection.query("begin; insert into notes values ('taken')"),
    );
    expect(await pool.withConnection((db) => db.processID)).not.toBe(before);
    expect(await next(other, 'select pg_advisory_unlock(8)')).toBe(true);
    expect(await server.query("select from notes where text = 'taken'")).toEqual([]);
  });

  it.runIf(CAN_PIPELINE)('a long query with others pipelined after it is cancelled', async () => {
    const lease = await poolOn(
      pgAdapter({ connectionString: await bouncerUrl(), pipeline: true }),
    ).checkout();
    const pid = await pidOf(lease.connection);
    for (const text of ['select pg_sleep(600)', 'select 1']) void lease.connection.query(text).catch(ignore);
    lease.release();
    await until(async () => expect((await backend(pid))?.query ?? '').not.toMatch(/sleep|backend_pid/));
  });
});
