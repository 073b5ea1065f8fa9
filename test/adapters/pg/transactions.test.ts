import { once } from 'node:events';
import { finished } from 'node:stream/promises';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { describe, expect, it } from 'vitest';
import {
  TransactionOutcomeUnknownError,
  TransactionPartlyCommittedError,
  TransactionRolledBackError,
  UsageError,
} from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import {
  backend,
  countOf,
  next,
  note,
  pidOf,
  poolOn,
  proxied,
  series,
  server,
  until,
  useServer,
  valueOf,
} from './setup.js';

useServer(
  `create table verdicts (code text);
   create function judge() returns trigger language plpgsql as $$ begin raise using errcode = new.code; end $$;
   create constraint trigger judge after insert on verdicts initially deferred for each row execute function judge()`,
  'create table notes (text text)',
  'create table uniques (n int unique deferrable initially deferred)',
);

const failure = new Error('on purpose');

/** Each leaves something open, and gives a function that tries to go on with it. */
const readers = {
  async 'a cursor'(db) {
    const cursor = db.query(new Cursor(series(9)));
    await cursor.read(1);
    return () => cursor.read(1).finally(() => cursor.close());
  },
  'a query stream that nobody reads'(db) {
    const stream = db.query(new QueryStream(series(1000)));
    return () => stream.toArray();
  },
  async 'COPY TO'(db) {
    const copy = db.query(copyTo(`copy (${series(50_000)}) to stdout`));
    await once(copy, 'readable');
    return () => copy.toArray();
  },
};
async function openCopyFrom(db, text = 'copied') {
  const copy = db.query(copyFrom('copy notes from stdin'));
  await new Promise((resolve) => copy.write(`${text}\n`, resolve));
  // Not `pipeline`, which on Node 24 hides why a stream was destroyed.
  return () => finished(copy.end(`${text}\n`));
}

describe('a transaction that leaves open', () => {
  // Each of these waits out the same half second, so they run side by side.
  it('something that nobody uses does not hang', async () => {
    const commitsAndTellsReader = async ([name, leave]) => {
      const goOn = await poolOn().transaction(async (db) => (await note(db, name), leave(db)));
      expect(await countOf(name), name).toBe(1);
      await expect(goOn(), name).rejects.toThrow(/still open/);
    };
    const rejectsHalfACopy = async () => {
      const work = async (db) => void [await note(db, 'half'), await openCopyFrom(db, 'half')];
      await expect(poolOn().transaction(work)).rejects.toThrow(/still open/);
      expect(await countOf('half')).toBe(0);
    };
    const releasesSavepointAndTable = async (pool = poolOn()) => {
      await pool.transaction(async (db) => {
        await db.query(`create table read as ${series(9)}`);
        await pool.transaction((inner) => inner.query(new Cursor('table read')).read(1));
        await db.query('drop table read');
        await note(db, 'after a savepoint');
      });
      expect(await countOf('after a savepoint')).toBe(1);
    };
    const refusesSavepointAndReadsOn = (pool = poolOn()) =>
      pool.transaction(async (db) => {
        const goOn = await readers['a cursor'](db);
        await expect(pool.transaction(() => {})).rejects.toThrow(UsageError);
        expect(await goOn()).toEqual([{ n: 2 }]);
      });
    await Promise.all([
      ...Object.entries(readers).map(commitsAndTellsReader),
      rejectsHalfACopy(),
      releasesSavepointAndTable(),
      refusesSavepointAndReadsOn(),
    ]);
  });

  const all = Object.entries({
    ...readers,
    'COPY FROM': openCopyFrom,
    'two cursors': (db) => {
      const [, second] = [1, 2].map(() => db.query(new Cursor(series(9))));
      return () => second.read(1);
    },
  });

  it.each(all)(
    '%s and throws rolls back, as does a savepoint, on the same connection',
    async (name, leave) => {
      const pool = poolOn();
      const [lost, kept] = [`lost with ${name}`, `kept with ${name}`];
      let goOn;
      const work = async (db) => {
        await note(db, lost);
        goOn = await leave(db);
        throw failure;
      };
      const pid = await pool.withConnection(pidOf);
      await expect(pool.transaction(work)).rejects.toBe(failure);
      await pool.transaction(async (db) => {
        await expect(pool.transaction(work)).rejects.toBe(failure);
        await expect(goOn()).rejects.toThrow(UsageError);
        await note(db, kept);
      });
      expect([await countOf(lost), await countOf(kept), await pool.withConnection(pidOf)]).toEqual([
        0,
        1,
        pid,
      ]);
    },
  );

  it('an endless COPY TO and throws has it stopped on the server', async () => {
    let pid;
    const work = async (db) => {
      pid = await pidOf(db);
      await once(db.query(copyTo(`copy (${series(1e9)}) to stdout`)), 'readable');
      throw failure;
    };
    await expect(poolOn().transaction(work)).rejects.toBe(failure);
    await until(async () => expect(await backend(pid)).toBeUndefined());
  });

  it('a stream that is being read waits for it, however slow the server is', async () => {
    let rows;
    await poolOn().transaction((db) => {
      rows = db.query(new QueryStream(`${series(250)} from pg_sleep(0.7)`)).toArray();
    });
    expect(await rows).toHaveLength(250);
  });
});

/** A pool whose next statement times out in the client, once `delay` is called, and is answered at `resume`. */
function delaying() {
  let client;
  return {
    pool: poolOn(undefined, { onConnect: (own) => void (client = own) }),
    delay() {
      client.connection.stream.pause();
      client.connectionParameters.query_timeout = 20;
    },
    resume() {
      client.connectionParameters.query_timeout = 0;
      setTimeout(() => client.connection.stream.resume());
    },
    resumeAtQuery(count) {
      const { query } = client;
      client.query = (...args) => {
        if (--count === 0) {
          client.connectionParameters.query_timeout = 0;
          client.connection.stream.resume();
        }
        return query.apply(client, args);
      };
    },
  };
}

describe('a COMMIT', () => {
  it('that times out in the client has an unknown outcome', async () => {
    const { pool, delay } = delaying();
    const error = await pool
      .transaction(async (db) => (await note(db, 'timed out'), delay()))
      .catch((e) => e);
    expect(error).toBeInstanceOf(TransactionOutcomeUnknownError);
    expect(error.cause.message).toBe('Query read timeout');
    await until(async () => expect(await countOf('timed out')).toBe(1));
  });

  it('whose socket is lost has an unknown outcome', async () => {
    const { proxy, url } = await proxied();
    const outcome = poolOn(pgAdapter(url))
      .transaction(() => proxy.silence())
      .catch((error) => error);
    await until(() => expect(proxy.stalledSockets()).toBe(1));
    proxy.cut();
    expect(await outcome).toBeInstanceOf(TransactionOutcomeUnknownError);
    // Older versions of pg do not pass the reset on.
    expect((await outcome).cause.message).toMatch(/ECONNRESET|terminated unexpectedly/);
  });

  it('whose backend is ended has an unknown outcome', async () => {
    await server.query(`create table fatal (n int);
      create function die() returns trigger language plpgsql as $$
        begin perform pg_terminate_backend(pg_backend_pid()), pg_sleep(600); end $$;
      create constraint trigger die after insert on fatal initially deferred for each row execute function die()`);
    const outcome = poolOn().transaction((db) => db.query('insert into fatal values (1)'));
    await expect(outcome).rejects.toMatchObject({
      name: 'TransactionOutcomeUnknownError',
      cause: { code: '57P01' },
    });
  });

  it("that the server refuses throws the server's error", async () => {
    const outcome = poolOn().transaction((db) => db.query('insert into uniques values (1), (1)'));
    await expect(outcome).rejects.toMatchObject({ code: '23505' });
  });

  it.each([
    ['08006', 'TransactionOutcomeUnknownError'],
    ['40003', 'TransactionOutcomeUnknownError'],
    ['57P02', 'TransactionOutcomeUnknownError'],
    ['57014', 'error'],
    ['22008', 'error'],
  ])('that is answered with %s gives an %s', async (code, name) => {
    const outcome = poolOn().transaction((db) => db.query('insert into verdicts values ($1)', [code]));
    await expect(outcome).rejects.toMatchObject({ name });
  });

  it('that was never sent is known to have failed', async () => {
    const { pool, delay, resumeAtQuery } = delaying();
    const work = async (db) => {
      delay();
      await note(db, 'never sent').catch(() => {});
      // The first is the commit's wait, which is to time out. The rollback is to be answered.
      resumeAtQuery(2);
    };
    await expect(pool.transaction(work)).rejects.toThrow(/^Query read timeout$/);
    expect(await countOf('never sent')).toBe(0);
  });
});

it.each([
  [undefined, 'on'],
  [false, 'off'],
])(
  'a transaction with readOnly: %s, in a read-only session, has transaction_read_only %s',
  async (readOnly, shown) => {
    const pool = poolOn(undefined, { onConnect: (db) => db.query('set default_transaction_read_only = on') });
    expect(await pool.transaction((db) => valueOf(db, 'show transaction_read_only'), { readOnly })).toBe(
      shown,
    );
  },
);

it('a transaction runs again after a deadlock or a serialization failure, and after nothing else', async () => {
  const runsAfter = async (code) => {
    let runs = 0;
    const work = (db) => (runs++, db.query('insert into verdicts values ($1)', [code]));
    await expect(poolOn().transaction(work, { retries: 1 })).rejects.toMatchObject({ code });
    return runs;
  };
  expect(await Promise.all(['40001', '40P01', '40002'].map(runsAfter))).toEqual([2, 2, 1]);
});

it("a transaction may be the first thing in onConnect, also after a wipe that is to go with onConnect's query", async () => {
  const adapter = pgAdapter(server.url, { resetSession: true });
  const onConnect = async (db) => {
    await adapter.transactions.begin(db, {});
    await db.query("set work_mem = '7MB'");
    await adapter.transactions.commit(db);
  };
  const pool = poolOn(adapter, { onConnect });
  const pid = await pool.withConnection(
    async (db) => (await db.query("set timezone = 'Asia/Tokyo'"), pidOf(db)),
  );
  const SEEN =
    "select concat_ws(' ', current_setting('work_mem'), current_setting('timezone') = 'Asia/Tokyo', pg_backend_pid())";
  expect(await next(pool, SEEN)).toBe(`7MB f ${pid}`);
});

describe('a write that follows', () => {
  it('a SAVEPOINT that timed out in the client is stored', async () => {
    const { pool, delay, resume } = delaying();
    await pool.transaction(async (db) => {
      await db.query('select');
      delay();
      await expect(pool.transaction(() => {})).rejects.toThrow('Query read timeout');
      resume();
      await note(db, 'SAVEPOINT');
    });
    expect(await countOf('SAVEPOINT')).toBe(1);
  });

  it('a BEGIN that timed out in the client, with the statement that took it along, is stored', async () => {
    const { pool, delay, resume } = delaying();
    await pool.withConnection(async (db) => {
      delay();
      const work = (inner) => note(inner, 'with BEGIN').finally(resume);
      await expect(pool.transaction(work)).rejects.toThrow('Query read timeout');
      await note(db, 'BEGIN');
    });
    expect([await countOf('with BEGIN'), await countOf('BEGIN')]).toEqual([0, 1]);
  });
});

describe('a transaction that its function ends by hand, with no view to make that a savepoint', () => {
  const unfenced = () => poolOn({ ...pgAdapter(server.url), fenced: false });

  it.each([
    ['and then throws', (pool, work) => pool.transaction(work)],
    ['in a savepoint', (pool, work) => pool.transaction(() => pool.transaction(work))],
  ])('with COMMIT %s is partly committed', async (name, enclose) => {
    const work = async (db) => {
      await note(db, name);
      void db.query('commit');
      throw failure;
    };
    const error = await enclose(unfenced(), work).catch((each) => each);
    expect(error).toBeInstanceOf(TransactionPartlyCommittedError);
    expect([error.cause, await countOf(name)]).toEqual([failure, 1]);
  });

  it('with COMMIT goes on outside any transaction, and resolves', async () => {
    await unfenced().transaction(async (db) => {
      for (const text of ['commit', 'vacuum uniques', 'begin']) await db.query(text);
      await note(db, 'after vacuum');
    });
    expect(await countOf('after vacuum')).toBe(1);
  });

  it.each(['rollback', 'rollback and chain', 'abort; begin', 'insert into uniques values (1), (1); commit'])(
    'with %s keeps none of its later writes, awaited or not',
    async (text) => {
      const pool = unfenced();
      const work = (db) => void Promise.allSettled([db.query(text), note(db, text)]);
      await expect(pool.transaction(work)).rejects.toThrow(TransactionRolledBackError);
      expect(await countOf(text)).toBe(0);
      expect(await pool.transaction(() => 'next')).toBe('next');
    },
  );

  it('with ROLLBACK and a write in one query is partly committed', async () => {
    const outcome = unfenced().transaction((db) => db.query("rollback; insert into notes values ('along')"));
    await expect(outcome).rejects.toThrow(TransactionPartlyCommittedError);
    expect(await countOf('along')).toBe(1);
  });
});
