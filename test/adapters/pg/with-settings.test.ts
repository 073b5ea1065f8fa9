import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import fc from 'fast-check';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { describe, expect, it } from 'vitest';
import { UsageError } from '../../../src/index.js';
import { CAN_PIPELINE, open, repeat, server, tapWrites, times, useServer, valueOf } from './speed/setup.js';

const TENANT = "coalesce(current_setting('app.tenant', true), '')";

useServer(
  `create table notes (text text, tenant text default ${TENANT})`,
  'create role guest; grant all on notes to guest; grant pg_monitor to guest',
  `create function fixed_tenant() returns text immutable language sql as $$ select ${TENANT} $$`,
  "create procedure two_parts() language plpgsql as $$ begin commit; insert into notes values ('second'); end $$",
  `create table orders (n int unique deferrable initially deferred);
   create function audit() returns trigger language plpgsql as $$ begin insert into notes values ('audit'); return null; end $$;
   create constraint trigger audit after insert on orders initially deferred for each row execute function audit()`,
);

const READ = `select ${TENANT}`;
const as = (pool, tenant, work) => pool.withSettings({ 'app.tenant': tenant }, work);
const tenantsOf = async (text) =>
  (await server.query('select tenant from notes where text = $1', [text])).map(({ tenant }) => tenant);

async function held(pool, work) {
  const client = await pool.connect();
  try {
    return await work(client);
  } finally {
    client.release();
  }
}

describe('withSettings', () => {
  it('sends the settings in the same request as the statement, as values', async () => {
    const pool = open({ max: 1 });
    const writes = [];
    pool.on('connect', (client) => tapWrites(client, writes));
    const odd = "a'; drop table notes; --\\";
    expect([await as(pool, odd, () => valueOf(pool, READ)), await valueOf(pool, READ)]).toEqual([odd, '']);
    expect(writes).toEqual(['PBEPBDES', 'Q']);
  });

  it('has a timeout in force for the very statement', async () => {
    const pool = open();
    const slow = pool.withSettings({ statement_timeout: '20ms' }, () => pool.query('select pg_sleep(30)'));
    await expect(slow).rejects.toMatchObject({ code: '57014' });
  });

  it('lets a role come with a setting that the role may not make, also in a transaction', async () => {
    const pool = open();
    const read = () => valueOf(pool, "select current_user || current_setting('log_lock_waits')");
    const work = () => pool.withSettings({ role: 'guest', log_lock_waits: 'on' }, () => repeat(2, read));
    expect([await work(), await pool.transaction(async () => [await work(), await read()])]).toEqual([
      'gueston',
      ['gueston', 'postgresoff'],
    ]);
  });

  const WRITES = {
    'a plain statement': (db, text) => db.query('insert into notes values ($1)', [text]),
    'a named one': (db, text) => db.query({ name: 'note', text: 'insert into notes values ($1)' }, [text]),
    'several statements': (db, text) => db.query(`reset app.tenant; insert into notes values ('${text}')`),
    'a whole transaction': (db, text) => db.query(`begin; insert into notes values ('${text}'); commit;`),
    'a DO block': (db, text) => db.query(`do $$ begin insert into notes values ('${text}'); end $$`),
    'a cursor': (db, text) =>
      db.query(new Cursor(`insert into notes values ('${text}') returning 1`)).read(9),
    'a query in pages': (db, text) =>
      db.query({ text: `insert into notes values ('${text}') returning 1`, rows: 5 }),
    COPY: (db, text) =>
      pipeline(Readable.from([`${text}\n`]), db.query(copyFrom('copy notes (text) from stdin'))),
  };

  describe.each(Object.entries(WRITES))('with %s', (name, write) => {
    it('has them in force, and stores the write before it resolves', async () => {
      const pool = open({ max: 1 });
      await held(pool, async (db) => {
        await as(pool, 'a', () => write(db, name));
        expect(await tenantsOf(name)).toEqual(['a']);
        expect([await valueOf(db, READ), db.getTransactionStatus?.() ?? 'I']).toEqual(['', 'I']);
      });
    });

    it('runs nothing if one is refused', async () => {
      const pool = open({ max: 1 });
      await held(pool, async (db) => {
        const refused = pool.withSettings({ role: 'nobody' }, () => write(db, `refused ${name}`));
        await expect(refused).rejects.toMatchObject({ code: '22023' });
        if (name === 'a whole transaction') await db.query('rollback');
        expect([await tenantsOf(`refused ${name}`), await valueOf(db, READ)]).toEqual([[], '']);
      });
    });
  });

  it('holds for every page of a stream, and for COPY TO', async () => {
    const pool = open();
    const many = `${READ} as tenant from generate_series(1, 250)`;
    const [rows, bytes] = await as(pool, 'a', () =>
      held(pool, async (db) => [
        await db.query(new QueryStream(many)).toArray(),
        await db.query(copyTo(`copy (${READ}) to stdout`)).toArray(),
      ]),
    );
    expect([rows, bytes.join('')]).toEqual([Array(250).fill({ tenant: 'a' }), 'a\n']);
  });

  it('fails a COPY whose commit fails', async () => {
    const pool = open();
    const copy = (db) => pipeline(Readable.from(['7\n7\n']), db.query(copyFrom('copy orders from stdin')));
    await expect(as(pool, 'a', () => held(pool, copy))).rejects.toMatchObject({ code: '23505' });
  });

  it('gives a result for each statement of a text', async () => {
    const pool = open();
    const shown = (results) => results.map(({ command, rows }) => [command, rows]);
    const text = "select 1 as a; show work_mem; select ';' as b -- ;";
    expect(shown(await as(pool, 'a', () => pool.query(text)))).toEqual(shown(await pool.query(text)));
  });

  it.each([
    ["commit; insert into notes values ('second')", UsageError],
    ["begin; rollback /* to */; insert into notes values ('second')", UsageError],
    ['call two_parts()', 'invalid transaction termination'],
    ["do $$ begin commit; insert into notes values ('second'); end $$", 'invalid transaction termination'],
    ['create index concurrently on notes (text)', 'cannot run inside a transaction block'],
  ])('refuses %s', async (text, refusal) => {
    const pool = open({ max: 1 });
    await held(pool, async (db) => {
      await expect(as(pool, 'a', () => db.query(text))).rejects.toThrow(refusal);
      expect([await valueOf(db, READ), await tenantsOf('second')]).toEqual(['', []]);
    });
  });

  it.each([
    ['a query that shows no text', { submit: () => expect.unreachable() }, 'it shows no text to check'],
    [
      'a Query of several statements that ends a transaction',
      new (class extends pg.Query {})("commit; insert into notes values ('second')"),
      'it begins or ends a transaction among other statements',
    ],
  ])('refuses %s', async (_, query, why) => {
    const pool = open({ max: 1 });
    const send = (db) => new Promise((handleError) => db.query(Object.assign(query, { handleError })));
    const { message } = await as(pool, 'a', () => held(pool, send));
    expect(message).toContain(`could run without the settings of withSettings: ${why}`);
    expect(await tenantsOf('second')).toEqual([]);
  });

  it.each([
    ['show work_mem; begin', 'T'],
    ['begin; commit', 'I'],
    ['show work_mem; commit', 'I'],
    ['show work_mem; rollback', 'I'],
    ['begin; show work_mem', 'T'],
    ['show work_mem; begin; select 1/0', 'E'],
    ['show work_mem; select 1/0', 'I'],
  ])('leaves the transaction after %j as it would be without: %s', async (text, status) => {
    const pool = open({ max: 1 });
    await held(pool, async (db) => {
      const statuses = [];
      db.connection.on('readyForQuery', (message) => statuses.push(message.status));
      await as(pool, 'a', () => db.query(text)).catch(() => {});
      await db.query('');
      expect(statuses.at(-1)).toBe(status);
    });
  });

  it('has them in force after a rollback to a savepoint, in a cursor and in the same text', async () => {
    const pool = open({ max: 1 });
    const seen = await as(pool, 'a', () =>
      held(pool, async (db) => {
        await db.query('begin; savepoint s');
        await db.query('select 1/0').catch(() => {});
        const [, { rows }] = await db.query(`rollback to s; ${READ} as tenant`);
        return [rows, await db.query(new Cursor(`${READ} as tenant`)).read(9), await db.query('commit')];
      }),
    );
    expect(seen).toMatchObject([[{ tenant: 'a' }], [{ tenant: 'a' }], { command: 'COMMIT' }]);
  });

  it('gives a transaction its own values back after several statements, though one of them has changed those', async () => {
    const pool = open({ max: 1 });
    const seen = await pool.transaction(async () => {
      await pool.query("set local app.tenant = 'own'");
      const inside = await as(pool, 'a', async () => {
        await pool.query("set local app.tenant = 'changed'");
        return repeat(2, () => valueOf(pool, READ));
      });
      return [inside, await valueOf(pool, READ)];
    });
    expect(seen).toEqual(['a', 'own']);
  });

  it('sets a session_authorization before a role, whichever is named first', async () => {
    const pool = open({ max: 1 });
    const read = () => valueOf(pool, "select session_user || ' as ' || current_user");
    const work = () => pool.withSettings({ role: 'pg_monitor', session_authorization: 'guest' }, read);
    expect(await pool.transaction(async () => [await work(), await work(), await read()])).toEqual([
      'guest as pg_monitor',
      'guest as pg_monitor',
      'postgres as postgres',
    ]);
  });

  it('lets a library set its isolation level after BEGIN, and has deferred triggers see the settings', async () => {
    const pool = open();
    const level = await as(pool, 'a', () =>
      held(pool, async (db) => {
        await db.query('START TRANSACTION');
        await db.query('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE');
        await as(pool, 'b', () => db.query('insert into orders values (1)'));
        const seen = await as(pool, 'b', () => valueOf(db, 'show transaction_isolation'));
        await db.query('COMMIT');
        return seen;
      }),
    );
    expect([level, await tenantsOf('audit')]).toEqual(['serializable', ['a']]);
  });

  it.each([undefined, 'fixed'])('lets no plan cross from one tenant to another (name: %s)', async (name) => {
    const pool = open({ max: 1, leasehold: { preparedStatements: true, batchQueries: CAN_PIPELINE } });
    const read = (tenant) => as(pool, tenant, () => valueOf(pool, { name, text: 'select fixed_tenant()' }));
    expect(await repeat(8, () => valueOf(pool, { name, text: 'select fixed_tenant()' }))).toBe('');
    expect(await repeat(8, () => times(2, (n) => read('ab'[n])))).toEqual(['a', 'b']);
  });

  it.runIf(CAN_PIPELINE)('gives each read of a batch its own', async () => {
    const pool = open({ max: 1, leasehold: { preparedStatements: true, batchQueries: CAN_PIPELINE } });
    const writes = [];
    pool.on('connect', (client) => tapWrites(client, writes));
    const tenants = ['a', '', 'b', 'a'];
    const read = (tenant) => (tenant ? as(pool, tenant, () => valueOf(pool, READ)) : valueOf(pool, READ));
    for (let round = 0; round < 30; round++) expect(await Promise.all(tenants.map(read))).toEqual(tenants);
    expect(writes.filter((letters) => /S.*S.*S/.test(letters))).not.toEqual([]);
  });

  it("runs each statement of any transaction with its caller's, and else with the session's own", async () => {
    const texts = ['begin', 'commit', 'rollback', 'savepoint a', 'rollback to a', 'release a', 'select 1/0'];
    const mixed = [
      'savepoint a; select 1',
      'select 1; savepoint a',
      'begin; select 1',
      'rollback to a; select 1',
    ];
    const SHOW = `select ${TENANT} || ' ' || current_setting('work_mem') as seen`;
    const call = fc.record({
      text: fc.oneof(
        fc.constant(SHOW),
        fc.constantFrom(...texts, ...texts, ...mixed, `rollback to a; ${SHOW}`),
      ),
      settings: fc.constantFrom(
        undefined,
        { 'app.tenant': 'a' },
        { work_mem: '9MB', 'app.tenant': 'b' },
        { work_mem: '8MB' },
      ),
    });
    const onConnect = (db) => db.query("set work_mem = '7MB'");
    const pools = [{}, { pipeline: true }, { leasehold: { preparedStatements: true } }].map((options) =>
      open({ max: 1, onConnect, ...options }),
    );
    let checked = 0;
    const run = (pool, calls) => async (db) => {
      const send = ({ text, settings }) =>
        settings ? pool.withSettings(settings, () => db.query(text)) : db.query(text);
      const outcomes = await Promise.allSettled([{ text: 'begin' }, ...calls].map(send));
      calls.forEach(({ settings }, index) => {
        const seen = [outcomes[index + 1].value].flat().at(-1)?.rows[0]?.seen;
        if (seen === undefined) return;
        checked++;
        expect(seen).toBe(`${settings?.['app.tenant'] ?? ''} ${settings?.work_mem ?? '7MB'}`);
      });
    };
    const calls = fc.array(call, { minLength: 6, maxLength: 14 });
    const property = fc.asyncProperty(fc.nat(2), calls, (which, each) =>
      held(pools[which], run(pools[which], each)),
    );
    await fc.assert(property, { seed: 1, numRuns: 150 });
    expect(checked).toBeGreaterThan(300);
  });
});
