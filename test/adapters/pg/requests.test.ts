import { constants } from 'node:buffer';
import { once } from 'node:events';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { ConfigError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { behindView } from '../../../src/views/index.js';
import {
  backend,
  CAN_PIPELINE,
  collectGarbage,
  countOf,
  isKeptAfter,
  next,
  note,
  open,
  pidOf,
  poolOn,
  proxied,
  server,
  times,
  until,
  useServer,
  valueOf,
} from './speed/setup.js';

useServer(
  `create function raise_unless(n int, code text) returns void language plpgsql as $$
    begin if n = 0 then raise using errcode = code; end if; end $$`,
  'create table notes (text text)',
  'create procedure subscribe() language plpgsql as $$ begin listen news; end $$',
  'create procedure subscribe_and_fail() language plpgsql as $$ begin listen news; commit; perform 1/0; end $$',
  'create function subscribed() returns void language plpgsql as $$ begin listen news; end $$',
  "create function lock_and_fail() returns void language plpgsql as $$ begin perform pg_advisory_lock(2); raise 'no'; end $$",
);

const ignore = () => {};

describe('a transaction', () => {
  it.each([
    'ROLLBACK /* second try */ TO a',
    'rollback to savepoint a -- rollback this row',
    'rollback work\nto "a"',
  ])('is kept after %j', async (text) => {
    await poolOn().transaction(async (db) => {
      await note(db, text);
      await db.query('savepoint a');
      await db.query('select 1/0').catch(ignore);
      await db.query(text);
    });
    expect(await countOf(text)).toBe(1);
  });

  it.runIf('getTransactionStatus' in pg.Client.prototype)(
    'shows in the status before its first query',
    async () => {
      const pool = poolOn();
      const statuses = [];
      const look = (db) => void statuses.push(db.getTransactionStatus());
      await pool.transaction((db) => (look(db), Promise.reject(new Error('no')))).catch(ignore);
      await pool.withConnection(look);
      await pool.transaction(async (db) => (await db.query('select'), look(db)));
      await pool.withConnection(look);
      expect(statuses).toEqual(['T', 'I', 'T', 'I']);
    },
  );

  it("does not cancel a borrower's BEGIN, however it is spelt", async () => {
    const { proxy, url } = await proxied();
    await poolOn(pgAdapter(url)).withConnection(async (db) => {
      const controller = new AbortController();
      const begun = db.query({
        text: '/* go */ begin isolation level serializable',
        signal: controller.signal,
      });
      controller.abort();
      await expect(begun).rejects.toThrow('aborted');
      expect([await valueOf(db, 'show transaction_isolation'), proxy.accepted()]).toEqual([
        'serializable',
        1,
      ]);
    });
  });
});

it("a cursor's read fails, and does not hang, if the commit after its last row does", async () => {
  await server.query('create table uniques (n int unique deferrable initially deferred)');
  const cursor = new Cursor('insert into uniques values (1), (1) returning n');
  await expect(poolOn().withConnection((db) => db.query(cursor).read(9))).rejects.toMatchObject({
    code: '23505',
  });
});

it('a name that the connection does not know is refused, where pg would run nothing and succeed', async () => {
  await expect(poolOn().withConnection((db) => db.query({ name: 'add' }))).rejects.toThrow(
    'Give its text too',
  );
});

describe('a named query', () => {
  const named = (name, text = `select 1 / $1::int -- ${name}`) => ({ name, text, values: [1] });
  const timesOf = async (db) =>
    (await db.query('select name, prepare_time::text from pg_prepared_statements order by 1')).rows;
  const fail = (code) => `select raise_unless($1, '${code}')`;

  it.each(['add', 'constructor', '__proto__'])('called %s is prepared once, and for one text', (name) =>
    poolOn().withConnection(async (db) => {
      await db.query(named(name));
      const before = await timesOf(db);
      await db.query(named(name));
      await expect(db.query(named(name, 'select 2'))).rejects.toThrow(`must be unique - '${name}' was used`);
      expect([before.length, await timesOf(db)]).toEqual([1, before]);
    }),
  );

  it.each([
    ['23505', []],
    ['40001', []],
    ['57014', []],
    ['42703', ['failing']],
    ['0A000', ['failing', 'other']],
    ['26000', ['failing', 'other']],
  ])('that fails with %s has %j prepared again, also by the name alone', (code, renewed) =>
    poolOn().withConnection(async (db) => {
      await Promise.all([db.query(named('failing', fail(code))), db.query(named('other'))]);
      const before = await timesOf(db);
      await expect(db.query({ name: 'failing', values: [0] })).rejects.toMatchObject({ code });
      for (const name of ['failing', 'other']) await db.query({ name, values: [1] });
      const after = await timesOf(db);
      const isNew = ({ prepare_time }, index) => prepare_time !== before[index].prepare_time;
      expect(after.filter(isNew).map(({ name }) => name)).toEqual(renewed);
    }),
  );

  it('under settings is never prepared, and is still known by its name', async () => {
    const pool = open({ max: 1 });
    await pool.withSettings({ 'app.tenant': 'a' }, () => pool.query(named('add')));
    expect([await timesOf(pool), await valueOf(pool, { name: 'add', values: [1] })]).toEqual([[], 1]);
  });

  it.each(['discard all', 'deallocate all'])('is forgotten at %s', (text) =>
    poolOn().withConnection(async (db) => {
      await db.query(named('add'));
      await db.query(text);
      await expect(db.query({ name: 'add', values: [1] })).rejects.toThrow('has no query named "add"');
    }),
  );

  it('of a subclass of Query is prepared again after a DEALLOCATE of another', () =>
    poolOn().withConnection(async (db) => {
      const rowOf = async (config) =>
        (await once(db.query(new (class extends pg.Query {})(config)), 'end'))[0].rows;
      await rowOf(named('add'));
      await db.query('prepare own as select; deallocate own');
      expect(await rowOf({ name: 'add', values: [1] })).toHaveLength(1);
      expect(Object.keys(behindView(db).connection.parsedStatements)).toEqual(['add']);
    }));
});

describe('a query', () => {
  it('whose submit throws fails alone', async () => {
    const submit = () => JSON.parse('{');
    const isKept = await isKeptAfter(poolOn(), async (db) => {
      expect(await new Promise((handleError) => db.query({ submit, handleError }))).toBeInstanceOf(
        SyntaxError,
      );
    });
    expect(isKept).toBe(true);
  });

  it('that has a value and starts COPY FROM with no stream fails alone', async () => {
    const copy = { name: 'copy', text: 'copy notes from stdin' };
    const isKept = await isKeptAfter(poolOn(), (db) =>
      expect(db.query(copy)).rejects.toThrow('No source stream'),
    );
    expect(isKept).toBe(true);
  });

  it.runIf(CAN_PIPELINE)(
    'that starts COPY FROM ahead of another in a pipeline costs the connection',
    async () => {
      const pool = poolOn(pgAdapter({ ...server.options, pipeline: true }));
      const closed = new Promise((resolve) => pool.on('error', ignore).on('close', resolve));
      const both = (db) => Promise.allSettled([db.query('copy notes from stdin'), note(db, 'behind a copy')]);
      await pool.withConnection(both).catch(ignore);
      await closed;
      expect(await countOf('behind a copy')).toBe(0);
    },
  );

  it.each([
    ['ended by its borrower', (db) => db.end(), /^Connection terminated$/],
    ['cut', (db) => behindView(db).connection.stream.destroy(), /^Connection terminated unexpectedly$/],
  ])("on a client that is %s fails in pg's words", async (_, end, message) => {
    const lease = await poolOn().on('error', ignore).checkout();
    const failures = [1, 2].map(() =>
      lease.connection.query('select pg_sleep(1)').catch((error) => error.message),
    );
    await end(lease.connection);
    expect(await Promise.all(failures)).toEqual(Array(2).fill(expect.stringMatching(message)));
  });
});

describe('with standard_conforming_strings off', () => {
  const HIDDEN = String.raw`select 'a\'; delete from notes; --'`;

  it('a backslash is read as the server reads it', async () => {
    const pool = poolOn(undefined, { replica: true });
    await pool.withConnection(async (db) => {
      await expect(db.query(HIDDEN)).rejects.toThrow('DELETE');
    });
    const onConnect = (db) => db.query('set standard_conforming_strings = off');
    await poolOn(undefined, { replica: true, onConnect }).withConnection(async (db) => {
      expect(await valueOf(db, HIDDEN)).toBe("a'; delete from notes; --");
      // What is still unanswered could turn it on again.
      const [, second] = await Promise.allSettled([db.query('select'), db.query(HIDDEN)]);
      expect(second.reason).toMatchObject({ name: 'ReadOnlyError' });
    });
  });
});

describe('a channel', () => {
  const CHANNELS = 'select array(select pg_listening_channels() order by 1)::text[]';
  const ways = [
    ['a procedure', (db) => db.query('call subscribe()')],
    ['a procedure that then fails', (db) => db.query('call subscribe_and_fail()').catch(ignore)],
    ['a function', (db) => db.on('notification', ignore).query('select subscribed()')],
  ];

  it.each(ways)('that %s listens to does not reach the next borrower', async (_, use) => {
    const [plain, listening] = [poolOn(), poolOn(undefined, { onConnect: (db) => db.query('listen own') })];
    expect([await isKeptAfter(plain, use), await next(plain, CHANNELS)]).toEqual([true, []]);
    expect([await isKeptAfter(listening, use), await next(listening, CHANNELS)]).toEqual([false, ['own']]);
  });

  it("of onConnect's does not cost the connection after each procedure", async () => {
    const pool = poolOn(undefined, { onConnect: (db) => db.query('call subscribe()') });
    expect([
      await isKeptAfter(pool, (db) => db.query('do $$ begin end $$')),
      await next(pool, CHANNELS),
    ]).toEqual([true, ['news']]);
  });
});

describe('a failed pool.query', () => {
  it.each([
    'select pg_advisory_lock(1); select 1/0; select pg_advisory_unlock(1)',
    'select pg_advisory_lock(1), 1/(random() * 0)::int',
    'select lock_and_fail()',
    "set work_mem = '7MB'; commit; select 1/0; reset work_mem",
  ])('leaves nothing on an idle connection: %s', async (text) => {
    const pool = open({ max: 1, idleTimeoutMillis: 0 });
    await expect(pool.query(text)).rejects.toThrow();
    await until(async () =>
      expect(await server.query("select from pg_locks where locktype = 'advisory'")).toEqual([]),
    );
    expect(await valueOf(pool, 'show work_mem')).toBe('4MB');
  });

  it('rejects though the link goes silent before ReadyForQuery, and its connection is closed', async () => {
    const pool = open({ max: 1, idleTimeoutMillis: 0 }).on('connect', (client) => {
      const emit = client.connection.emit.bind(client.connection);
      let hasFailed = false;
      client.connection.emit = (event, ...args) =>
        (hasFailed ||= event === 'errorMessage') && event === 'readyForQuery' ? false : emit(event, ...args);
    });
    const pid = await pidOf(pool);
    await expect(pool.query('select 1/0')).rejects.toMatchObject({ code: '22012' });
    await until(async () => expect(await backend(pid)).toBeUndefined());
  });
});

describe('size', () => {
  it('an idle connection does not keep its last statement', async () => {
    const pool = open({ max: 1, leasehold: { preparedStatements: true, resetSession: 'auto' } });
    const used = async () => {
      await collectGarbage();
      const { heapUsed, arrayBuffers } = process.memoryUsage();
      return heapUsed + arrayBuffers;
    };
    await pool.query('select');
    const before = await used();
    await pool.transaction(() =>
      pool.query(`select 1 /* ${'x'.repeat(2e7)} */ ${' '.repeat(1e5)}`).then(ignore),
    );
    await until(async () => expect((await used()) - before).toBeLessThan(1e7));
  });

  it('thousands of queued Query objects each get their own answer, and no warning', async () => {
    const warn = vi.spyOn(process, 'emitWarning');
    onTestFinished(() => warn.mockRestore());
    const answers = await poolOn().withConnection((db) =>
      times(2000, async (n) => (await once(db.query(new pg.Query(`select ${n} as n`)), 'row'))[0].n),
    );
    expect([answers, warn.mock.calls]).toEqual([[...answers.keys()], []]);
  });

  it('a value that is too long for a string fails its query', async () => {
    // Half a gigabyte from a real server takes many seconds, so the error is raised where Node would raise it.
    const { toString } = Buffer.prototype;
    const spy = vi.spyOn(Buffer.prototype, 'toString').mockImplementation(function (encoding, start, end) {
      const tooLong = () => toString.call(Buffer.allocUnsafe(constants.MAX_STRING_LENGTH + 1), 'latin1');
      return end - start === 77_777 ? tooLong() : toString.call(this, encoding, start, end);
    });
    onTestFinished(() => spy.mockRestore());
    const pool = open({ max: 1 });
    await expect(pool.query("select repeat('x', 77777)")).rejects.toMatchObject({
      code: 'ERR_STRING_TOO_LONG',
    });
    expect(await valueOf(pool, 'select 1')).toBe(1);
  });
});

describe('a tracer', () => {
  it('finds the query of each call where pg keeps it', async () => {
    await poolOn().withConnection(async (db) => {
      const client = behindView(db);
      const newest = () =>
        (client._queryQueue ?? client.queryQueue).at(-1) ?? client._activeQuery ?? client.activeQuery;
      const found = await times(3, (n) => Promise.all([db.query(`select ${n}`), newest().text]));
      expect(found.map(([, text]) => text)).toEqual(['select 0', 'select 1', 'select 2']);
    });
  });

  it("that patches Query's submit sees each query, in a transaction too", async () => {
    const { submit } = pg.Query.prototype;
    const texts = [];
    onTestFinished(() => void (pg.Query.prototype.submit = submit));
    pg.Query.prototype.submit = function (connection) {
      texts.push(this.text);
      return submit.call(this, connection);
    };
    const pool = open({ max: 1 });
    const read = () => valueOf(pool, "select current_setting('app.a') || $1", ['b']);
    expect(await pool.withSettings({ 'app.a': 'a' }, () => pool.transaction(read))).toBe('ab');
    expect(texts).toEqual([expect.stringContaining('current_setting'), 'COMMIT']);
  });
});

it("a callback that throws is its caller's fault, and the next query is answered", async () => {
  const thrown = new Error('in a callback');
  const listeners = process.listeners('uncaughtException');
  process.removeAllListeners('uncaughtException');
  onTestFinished(() => listeners.forEach((each) => process.on('uncaughtException', each)));
  const uncaught = once(process, 'uncaughtException');
  await poolOn().withConnection(async (db) => {
    db.query('select 1/0', () => {
      throw thrown;
    });
    expect([await valueOf(db, 'select 2'), (await uncaught)[0]]).toEqual([2, thrown]);
  });
});

describe('a pg whose private members have changed', () => {
  /** pg's client, made again from its own source with one name replaced. */
  async function clientWithout(name) {
    const { createRequire } = await import('node:module');
    const { readFileSync } = await import('node:fs');
    const file = createRequire(import.meta.url).resolve('pg/lib/client.js');
    const source = readFileSync(file, 'utf8').replaceAll(
      new RegExp(`(?<=\\.|^  )${name}\\b`, 'gm'),
      'renamed',
    );
    const module = { exports: {} };
    new Function('module', 'require', source)(module, createRequire(file));
    return module.exports;
  }

  it.each([
    'readyForQuery',
    '_pulseQueryQueue',
    '_?queryQueue',
    '_?activeQuery',
    '_ending',
    '_types',
    '_handleDataRow',
    'processID',
    'secretKey',
  ])('is refused at once, with its version, when %s is renamed', async (name) => {
    const pool = poolOn(pgAdapter({ ...server.options, Client: await clientWithout(name) }));
    const error = await pool
      .on('error', ignore)
      .checkout()
      .catch((each) => each);
    expect([error instanceof ConfigError, error.message]).toEqual([
      true,
      expect.stringMatching(/pg 8\.\d+\.\d+ is not supported/),
    ]);
  });

  it('works with none renamed', async () => {
    expect(
      await next(
        poolOn(pgAdapter({ ...server.options, Client: await clientWithout('nothing') })),
        'select 1',
      ),
    ).toBe(1);
  });
});
