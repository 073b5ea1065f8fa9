import { randomUUID } from 'node:crypto';
import { from as copyFrom } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import { describe, expect, it, vi } from 'vitest';
import { TransactionPartlyCommittedError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { rewriting, swap } from './rewriting-proxy.js';
import { countOf, note, open, poolOn, series, server, tapWrites, useServer, valueOf } from './speed/setup.js';

useServer(
  `create table verdicts (code text);
   create function judge() returns trigger language plpgsql as $$ begin raise using errcode = new.code; end $$;
   create constraint trigger judge after insert on verdicts initially deferred for each row execute function judge()`,
  'create table notes (text text)',
);

const ignore = () => {};
const failure = new Error('on purpose');
const BEGUN_BY_HAND = 'in a transaction begun by hand';

describe("the adapter's transactions", () => {
  function withSteps(work) {
    const adapter = pgAdapter(server.url);
    return poolOn(adapter).withConnection((db) => work(db, adapter.transactions));
  }

  it('count as open before the BEGIN has been sent, and do not begin twice', () =>
    withSteps(async (db, { begin, isOpen, commit, committedEarly }) => {
      expect([isOpen(db), committedEarly(db)]).toEqual([false, undefined]);
      begin(db, {});
      expect(isOpen(db)).toBe(true);
      expect(() => begin(db, {})).toThrow(BEGUN_BY_HAND);
      expect([await commit(db), isOpen(db), committedEarly(db)]).toEqual([true, false, undefined]);
    }));

  it('roll back from the callback of a failed query in one round trip', () =>
    withSteps(async (db, { begin, rollback, isOpen }) => {
      begin(db, {});
      const writes = await new Promise((resolve) =>
        db.query('select 1 / 0', () => {
          const later = tapWrites(db);
          resolve(rollback(db).then(() => later));
        }),
      );
      expect([writes, isOpen(db)]).toEqual([['Q'], false]);
    }));

  it('send no COMMIT to a server that has said that it hangs up', () =>
    withSteps(async (db, { begin, commit }) => {
      begin(db, {});
      const tryToCommit = async () => commit(db);
      const outcome = new Promise((resolve) =>
        db.query('select pg_terminate_backend(pg_backend_pid())', () => resolve(tryToCommit())),
      );
      await expect(outcome).rejects.toMatchObject({ severity: 'FATAL', code: '57P01' });
    }));

  it('tell a savepoint that is gone from one whose work has failed', () =>
    withSteps(async (db, { savepoint, releaseSavepoint, rollbackToSavepoint }) => {
      await db.query('begin');
      await savepoint(db, 'known');
      await expect(releaseSavepoint(db, 'gone')).rejects.toMatchObject({ code: '3B001' });
      expect(await releaseSavepoint(db, 'known')).toBe(false);
      await expect(rollbackToSavepoint(db, 'gone')).rejects.toMatchObject({ code: '3B001' });
    }));

  it('take a rejection with nothing for no conflict', () => {
    expect(pgAdapter(server.url).transactions.isConflict(undefined)).toBe(false);
  });
});

describe('a transaction', () => {
  it('waits for an unanswered BEGIN or COMMIT, to know whether it may begin', async () => {
    const pool = poolOn();
    await pool.withConnection(async (db) => {
      void db.query('begin');
      await expect(pool.transaction(ignore)).rejects.toThrow(BEGUN_BY_HAND);
      void db.query('commit');
      expect(await pool.transaction(() => 'begun')).toBe('begun');
    });
  });

  it('whose first query is empty commits or rolls back like any other', async () => {
    const [pool, text] = [poolOn(), randomUUID()];
    await pool.transaction(async (db) => (await db.query(''), note(db, text)));
    const work = async (db) => (await db.query(''), await note(db, text), Promise.reject(failure));
    await expect(pool.transaction(work)).rejects.toBe(failure);
    expect(await countOf(text)).toBe(1);
  });

  it.each([
    ['itself', (pool, work) => pool.transaction(work)],
    ['a savepoint', (pool, work) => pool.transaction(() => pool.transaction(work))],
  ])('that throws in %s does not wait for a cursor that is still being read', async (_, enclose) => {
    let reading;
    const work = async (db) => {
      const cursor = db.query(new Cursor(series(1e9)));
      const readOn = async () => {
        for (;;) await cursor.read(1);
      };
      await cursor.read(1);
      reading = readOn().catch((error) => error);
      throw failure;
    };
    await expect(enclose(poolOn(), work)).rejects.toBe(failure);
    expect((await reading).message).toMatch(/still open/);
  });

  // Each of these waits out the same half second, so they run side by side.
  it('does not begin beside an open cursor, nor release a savepoint with half a COPY', async () => {
    const [first, second, text] = [poolOn(), poolOn(), randomUUID()];
    const besideCursor = async (db) => {
      const cursor = db.query(new Cursor(series(2)));
      await cursor.read(1);
      await expect(first.transaction(ignore)).rejects.toThrow('A transaction cannot begin while a cursor');
      expect(await cursor.read(9)).toEqual([{ n: 2 }]);
    };
    const copyHalf = (db) => {
      const copy = db.query(copyFrom('copy notes from stdin')).on('error', ignore);
      return new Promise((resolve) => copy.write(`${text}\n`, resolve));
    };
    await Promise.all([
      first.withConnection(besideCursor),
      second.transaction(() => expect(second.transaction(copyHalf)).rejects.toThrow(/still open/)),
    ]);
    expect(await countOf(text)).toBe(0);
  });

  it('is left in no savepoint that timed out in the client', async () => {
    let client;
    const pool = poolOn(undefined, { onConnect: (own) => void (client = own) });
    await pool.transaction(async (db) => {
      await db.query('select');
      client.connection.stream.pause();
      client.connectionParameters.query_timeout = 20;
      await expect(pool.transaction(ignore)).rejects.toThrow('Query read timeout');
      client.connectionParameters.query_timeout = 0;
      client.connection.stream.resume();
      await note(db, 'in no savepoint');
      // A savepoint that has written holds a lock on its own id.
      const locks = "select from pg_locks where locktype = 'transactionid' and pid = pg_backend_pid()";
      expect((await db.query(locks)).rowCount).toBe(1);
    });
  });

  it.each(['COMMIT', 'SAVEPOINT'])(
    'whose %s a patch on the client refuses fails with that error',
    async (word) => {
      const onConnect = (client) => {
        const query = client.query.bind(client);
        client.query = (...args) => (args[0].startsWith(word) ? Promise.reject(failure) : query(...args));
      };
      const [pool, text] = [poolOn(undefined, { onConnect }), randomUUID()];
      const work = async (db) => (await note(db, text), pool.transaction(ignore));
      await expect(pool.transaction(work)).rejects.toBe(failure);
      expect(await countOf(text)).toBe(0);
    },
  );

  it.each([
    ['FATAL', '53200', 'TransactionOutcomeUnknownError'],
    ['PANIC', '53100', 'TransactionOutcomeUnknownError'],
    ['FATAL', '25P03', 'error'],
  ])('whose COMMIT is answered with %s %s gives an %s', async (severity, code, name) => {
    const { options } = await rewriting({ answers: swap('ERROR', severity) });
    const outcome = poolOn(pgAdapter(options)).transaction((db) =>
      db.query('insert into verdicts values ($1)', [code]),
    );
    await expect(outcome).rejects.toMatchObject({ name });
  });

  it("of one statement under settings fails with the server's error at its end", async () => {
    const pool = open({ max: 1 });
    const insert = () => pool.query("insert into verdicts values ('23505')");
    await expect(pool.withSettings({ 'app.tenant': 'a' }, insert)).rejects.toMatchObject({ code: '23505' });
  });

  it.each([
    ['off', 'on', String.raw`select 'a\'; commit; --'`, "a'; commit; --"],
    ['on', 'off', String.raw`select 'a\' || '; commit; --'`, String.raw`a\; commit; --`],
  ])(
    'finds no COMMIT in a string, with standard_conforming_strings %s',
    async (setting, other, text, value) => {
      const onConnect = async (db) => {
        await db.query(`set standard_conforming_strings = ${setting}`);
        await db.query(`set application_name = '${other}'`);
      };
      expect(await poolOn(undefined, { onConnect }).transaction((db) => valueOf(db, text))).toBe(value);
    },
  );
});

describe('a transaction with no view', () => {
  const unfenced = () => poolOn({ ...pgAdapter(server.url), fenced: false });

  it.each(['commit and chain', 'commit; begin'])('is partly committed after %s and a throw', async (end) => {
    const text = randomUUID();
    const work = async (db) => (await note(db, text), await db.query(end), Promise.reject(failure));
    await expect(unfenced().transaction(work)).rejects.toThrow(TransactionPartlyCommittedError);
    expect(await countOf(text)).toBe(1);
  });

  it('is kept after a ROLLBACK that the server never got to', async () => {
    const text = randomUUID();
    await unfenced().transaction(async (db) => {
      await note(db, text);
      await db.query('savepoint a; select 1 / 0; rollback').catch(ignore);
      await db.query('rollback to a');
    });
    expect(await countOf(text)).toBe(1);
  });
});

describe('the adapter', () => {
  function reportingTo(report) {
    const adapter = pgAdapter(server.url);
    return poolOn({ ...adapter, connect: (link) => adapter.connect({ ...link, report }) });
  }
  const TEXTS = [
    'select',
    'begin',
    'commit',
    'begin',
    'rollback',
    'begin',
    'select 1 / 0',
    'commit',
    'commit',
  ];
  const runAll = (pool) =>
    pool.withConnection(async (db) => {
      const answers = [];
      for (const text of TEXTS)
        answers.push(
          await db.query(text).then(
            ({ command }) => command,
            ({ code }) => code,
          ),
        );
      return answers;
    });

  it('tells its pool of failed statements, and of how each transaction ended', async () => {
    const report = vi.fn();
    await runAll(reportingTo(report));
    expect(report.mock.calls).toEqual([
      ['committed'],
      ['rolled-back'],
      ['failed', expect.objectContaining({ code: '22012' })],
      ['rolled-back'],
    ]);
  });

  it('works for a pool that takes no reports', async () => {
    expect((await runAll(reportingTo(undefined))).slice(-3)).toEqual(['22012', 'ROLLBACK', 'COMMIT']);
  });

  it("shows a borrower's last statement, and neither a ping nor a query with no text", async () => {
    let client;
    const adapter = pgAdapter(server.url);
    await poolOn(adapter, { onConnect: (own) => void (client = own) }).withConnection(async (db) => {
      await db.query('select 1');
      await adapter.ping(db);
      await new Promise((handleReadyForQuery, handleError) =>
        db.query({ submit: (connection) => connection.sync(), handleReadyForQuery, handleError }),
      );
      expect(adapter.activity(client)).toMatchObject({ statement: 'select 1', running: false });
    });
  });
});
