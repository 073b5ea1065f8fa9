// What the pool sends around a borrower's statements, and what may go without waiting for an answer.
import { once } from 'node:events';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { describe, expect, it } from 'vitest';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { behindView } from '../../../src/views/index.js';
import {
  backend,
  CAN_PIPELINE,
  isKeptAfter,
  open,
  poolOn,
  preparedOn,
  repeat,
  server,
  useServer,
  valueOf,
} from './speed/setup.js';
import { tap } from './wire.js';

useServer(
  'create function subscribed() returns void language plpgsql as $$ begin listen news; notify news; end $$',
  'create role guest; revoke execute on function pg_listening_channels from public',
);

const ignore = () => {};
class OwnQuery extends pg.Query {}
const own = (text) => (db) => once(db.query(new OwnQuery(text)), 'end');
const send = (db, query) => (typeof query === 'function' ? query(db) : db.query(query));
const TENANT = { 'app.tenant': 'a' };

/** The round trips of `work`. An empty query follows it, so that all that goes with it has been sent. */
async function sentBy(db, work) {
  await db.query('select');
  await db.query('');
  const wire = tap(db);
  await work();
  await db.query('');
  return wire.requests().slice(0, -1);
}

describe('with settings', () => {
  it.each([
    ['select 1', ['set 1 | select 1']],
    ['-- nothing', ['-- nothing']],
    ['commit', ['commit']],
    ['select 1; select 2', ['set 2 | select 1 | set 1 | select 2']],
    ['select 1; commit', ['set 2 | select 1 | commit']],
    ['show work_mem', ['BEGIN | set 2 | show work_mem | COMMIT']],
    ['select 1; show work_mem', ['BEGIN | set 2 | select 1 | set 1 | show work_mem | COMMIT']],
    ['show work_mem; commit', ['BEGIN | set 2 | show work_mem | commit']],
    ['show work_mem; rollback', ['BEGIN | set 2 | show work_mem | rollback']],
    ['show work_mem; begin', ['BEGIN | set 2 | show work_mem | begin']],
    ['begin; show work_mem', ['begin | set 2 | show work_mem']],
    ['show nothing', ['BEGIN | set 2 | show nothing | COMMIT', 'ROLLBACK']],
    ['copy (select) to stdout', ['BEGIN | set 2', 'copy (select) to stdout', 'COMMIT']],
    ['select 1; select 2', ['BEGIN | set 2', 'select 1; select 2', 'COMMIT'], own],
    ['begin; commit', ['set 1', 'begin; commit'], own],
    ['commit', ['commit'], own],
  ])('%j goes as %j', async (text, requests, as = (text) => text) => {
    const pool = poolOn();
    await pool.withConnection(async (db) => {
      const work = () => pool.withSettings(TENANT, () => send(db, as(text))).catch(ignore);
      expect(await sentBy(db, work)).toEqual(requests);
    });
  });

  it.each([
    ['select 2', TENANT, ['set 1 | select 2']],
    ['select 2', { 'app.tenant': 'b' }, ['set 3 | select 2']],
    ['commit', TENANT, ['commit']],
    ['commit', undefined, ['set 1 | commit']],
    ['release s', TENANT, ['release s']],
    ['select 2', undefined, ['set 1 | select 2']],
    ['select 2; select 3', undefined, ['set 1', 'select 2; select 3']],
    ['select 2; commit', undefined, ['set 1', 'select 2; commit']],
    ['rollback; select 2', undefined, ['rollback; select 2']],
    ['rollback to s; select 2', undefined, ['rollback to s; select 2']],
  ])('in force in a transaction, %j with %j goes as %j', async (text, settings, requests) => {
    const pool = poolOn();
    await pool.withConnection(async (db) => {
      await db.query('begin; savepoint s');
      const wire = await pool.withSettings(TENANT, async () => {
        await db.query('select 1');
        const wire = tap(db);
        if (settings === TENANT) await db.query(text);
        else if (settings) await pool.withSettings(settings, () => db.query(text));
        return wire;
      });
      if (!settings) await db.query(text);
      expect(wire.requests()).toEqual(requests);
    });
  });

  it('what follows a COMMIT in one text is refused, with the reason', async () => {
    const pool = open();
    await expect(pool.withSettings(TENANT, () => pool.query('commit; select 1'))).rejects.toThrow(
      'This query was not sent, as it could run without the settings of withSettings: ' +
        'they end at its COMMIT or ROLLBACK. Send what follows by itself.',
    );
  });

  it('a prepared statement that has to go again as text still has them', async () => {
    await server.query('drop table if exists grown; create table grown as select 1 as a');
    const pool = open({ max: 1, leasehold: { preparedStatements: true } });
    const text = "select *, current_setting('app.tenant') as tenant from grown";
    await pool.withSettings(TENANT, async () => {
      await repeat(3, () => pool.query(text));
      await server.query('alter table grown add b int default 2');
      expect((await pool.query(text)).rows).toEqual([{ a: 1, b: 2, tenant: 'a' }]);
    });
  });
});

describe('under a pin', () => {
  const [SAVE, RELEASE] = ['SAVEPOINT leasehold_statement', 'RELEASE SAVEPOINT leasehold_statement'];

  it.each([
    ['select 1', [`${SAVE} | select 1 | ${RELEASE}`]],
    ['select 1/0', [`${SAVE} | select 1/0 | ${RELEASE}`, `ROLLBACK TO ${SAVE}; ${RELEASE}`]],
    ['select 1; select 2', [SAVE, 'select 1; select 2', RELEASE]],
    ['select 1; savepoint a', ['select 1; savepoint a']],
  ])('%j goes as %j', async (text, requests) => {
    const pool = poolOn();
    await pool.pin();
    await pool.withConnection(async (db) => {
      expect(await sentBy(db, () => db.query(text).catch(ignore))).toEqual(requests);
    });
  });
});

describe("a transaction's BEGIN", () => {
  it.each([
    [{ text: 'select $1', values: [1] }, ['BEGIN | select $1']],
    [{ name: 'one', text: 'select 1' }, ['BEGIN | select 1']],
    ['select 1; select 2', ['BEGIN', 'select 1; select 2']],
    ['select 1; savepoint a', ['BEGIN', 'select 1; savepoint a']],
    [{ text: 'select $1', values: [1], rows: 2 }, ['BEGIN', 'select $1']],
    [(db) => db.query(new Cursor('select 1')).read(2), ['BEGIN', 'select 1']],
  ])('and %j go as %j', async (query, requests) => {
    const pool = poolOn();
    const wire = await pool.withConnection(tap);
    await pool.transaction((db) => send(db, query));
    expect(wire.requests()).toEqual([...requests, 'COMMIT']);
  });
});

describe('a wipe', () => {
  const WIPE = 'DISCARD ALL';

  it.each([
    [
      ['select 1', 'select 2', 'select 3'],
      [`${WIPE} | select 2`, `${WIPE} | select 3`],
    ],
    [
      ['select 1', undefined, 'select 3'],
      [WIPE, WIPE, 'select 3'],
    ],
    [
      [undefined, 'select 2', 'select 3'],
      [WIPE, 'select 2', WIPE, 'select 3'],
    ],
    [
      ['select 1', { name: 'two', text: 'select 2' }, { text: 'select $1', values: [3] }],
      [WIPE, 'select 2', `${WIPE} | select $1`],
    ],
  ])('with an onConnect that sends %j in turn goes as %j', async (queries, requests) => {
    let round = 0;
    const onConnect = async (db) => void (queries[round++] && (await db.query(queries[round - 1])));
    const pool = poolOn(pgAdapter(server.url, { resetSession: true }), { onConnect });
    const wire = await pool.withConnection(async (db) => (await db.query('select 0'), tap(db)));
    await pool.withConnection((db) => db.query('select 0'));
    await pool.withConnection(async (db) => {
      await db.query('select 0');
      expect(wire.requests().filter((each) => each !== 'select 0')).toEqual(requests);
    });
  });
});

describe('the pool asks nothing about channels', () => {
  it('of a new connection', () =>
    poolOn().withConnection(async (db) => expect((await backend(db.processID)).query).toBe('')));

  it.each([
    ['a listener for something else', undefined, (db) => db.on('notice', ignore)],
    ["news on onConnect's channel", (db) => db.query('listen own'), (db) => db.query('notify own')],
  ])('after %s', async (_, onConnect, use) => {
    const pool = poolOn(undefined, { onConnect });
    const wire = await pool.withConnection(async (db) => (await use(db), tap(db)));
    expect(await pool.withConnection(wire.requests)).toEqual([]);
  });
});

describe('a channel does not reach the next borrower', () => {
  it('if the only sign of it is that news came', async () => {
    const pool = poolOn();
    expect(await isKeptAfter(pool, (db) => db.query('select subscribed()'))).toBe(true);
    expect((await pool.proxy().query('select pg_listening_channels()')).rows).toEqual([]);
  });

  it("nor is onConnect's lost, if the server would not list it", async () => {
    const pool = poolOn(undefined, { onConnect: (db) => db.query('listen own; set role guest') });
    expect(await isKeptAfter(pool.on('error', ignore), (db) => db.query('listen other'))).toBe(false);
  });
});

it('a failed pool.query costs one question about locks, which is never prepared', async () => {
  const pool = open({ max: 1, leasehold: { preparedStatements: true } });
  const wire = await pool.leasehold.withConnection(tap);
  for (let n = 0; n < 3; n++) {
    await expect(pool.query(`select ${n}/0`)).rejects.toThrow('division');
    expect(await pool.leasehold.withConnection(wire.requests)).toEqual([
      `select ${n}/0`,
      expect.stringContaining('pg_locks'),
    ]);
  }
  expect(await preparedOn(pool)).toEqual([]);
});

it('a named query keeps its own name with preparedStatements', async () => {
  const pool = open({ max: 1, leasehold: { preparedStatements: true } });
  await repeat(3, () => pool.query({ name: 'one', text: 'select 1' }));
  expect(await valueOf(pool, 'select array(select name from pg_prepared_statements)')).toEqual(['one']);
});

describe('before the first answer', () => {
  const piped = (options?) => poolOn(pgAdapter({ ...server.options, pipeline: true }, options));

  /** How many of the queries are sent at once. */
  async function sentAtOnce(db, queries) {
    await db.query('select');
    const wire = tap(db);
    const answers = queries.map((query) => send(db, query));
    const { length } = wire.requests();
    await Promise.all(answers);
    return length;
  }

  it('one query is sent', async () => {
    expect(await poolOn().withConnection((db) => sentAtOnce(db, ['select 1', 'select 2']))).toBe(1);
  });

  describe.runIf(CAN_PIPELINE)('with pipeline: true', () => {
    it.each([
      [['select 1', 'show work_mem', 'begin', 'commit'], 4],
      [['select 1', 'select 2', own('select 3'), 'select 4'], 2],
      [[own('select 1'), 'select 2'], 1],
    ])('of %j, %i are sent', async (queries, count) => {
      expect(await piped().withConnection((db) => sentAtOnce(db, queries))).toBe(count);
    });

    it.each([
      [['select 1', 'select 2; select 3', 'select 4'], 3],
      [['select 1', 'select 2; savepoint a', 'select 3'], 1],
      [['savepoint a', 'select 2'], 1],
    ])("of %j in the pool's transaction, %i are sent", async (queries, count) => {
      expect(await piped().transaction((db) => sentAtOnce(db, queries))).toBe(count);
    });

    it('a query with settings waits, and so does one that has to put them back', async () => {
      const pool = piped();
      const withSettings = (db) => pool.withSettings(TENANT, () => db.query('select 2'));
      await pool.withConnection(async (db) => {
        expect(await sentAtOnce(db, ['select 1', withSettings])).toBe(1);
        expect(await sentAtOnce(db, [withSettings, 'select 3'])).toBe(1);
        await db.query('begin');
        await withSettings(db);
        const wire = tap(db);
        const answers = [db.query('-- nothing'), db.query('select 3')];
        expect(wire.requests()).toEqual(['-- nothing']);
        await Promise.all(answers);
      });
    });

    it('nothing goes behind a ping', async () => {
      const pool = piped();
      const ping = (db) => pool.config.adapter.ping(behindView(db));
      expect(await pool.withConnection((db) => sentAtOnce(db, [ping, 'select 1']))).toBe(1);
    });

    it('nothing goes behind a prepared statement, and behind another query it goes as text', () =>
      piped({ preparedStatements: true }).withConnection(async (db) => {
        await repeat(3, () => db.query('select 1'));
        expect(await sentAtOnce(db, ['select 1', 'select 2'])).toBe(1);
        const wire = tap(db);
        const answers = [db.query('select 3'), db.query('select 1')];
        expect(wire.letters()).toBe('QQ');
        await Promise.all(answers);
      }));
  });
});
