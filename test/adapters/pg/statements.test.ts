import { once } from 'node:events';
import { PrismaPg } from '@prisma/adapter-pg';
import { sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import knex from 'knex';
import { Kysely, PostgresDialect } from 'kysely';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { from as copyFrom } from 'pg-copy-streams';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Pool } from '../../../src/integrations/pg-pool/index.js';
import { postgres } from '../databases/postgres.js';
import { failureOf, poolOf, useDatabase } from '../support.js';
import { deferred } from '../../support/fake-server.js';
import { pinsAndBorrowers } from '../conformance/pins.js';
import { guarded, preventingWrites, READ_ONLY } from '../conformance/preventing-writes.js';

const server = useDatabase(postgres);

function dropIn(leasehold = {}) {
  const pool = new Pool({ connectionString: server.url, max: 2, leasehold });
  onTestFinished(() => pool.leasehold.close({ timeoutMs: 100 }));
  return pool;
}

describe('preventing writes', () => {
  preventingWrites(postgres, server);

  test('covers callbacks, named queries, cursors and COPY', async () => {
    const pool = poolOf(server.adapter());
    const prevent = guarded(pool);
    const text = "insert into items values ('a') on conflict do nothing returning *";
    await pool.withConnection(async (db) => {
      await db.query({ name: 'add', text });
      for (const query of [{ name: 'add' }, new Cursor(text), copyFrom('copy items from stdin')])
        expect(await prevent(() => failureOf(() => db.query(query)))).toMatchObject(READ_ONLY);
      expect(await prevent(() => new Promise((resolve) => db.query(text, resolve)))).toMatchObject(READ_ONLY);
    });
  });

  test("covers the drop-in's query", async () => {
    const pool = dropIn();
    const prevent = guarded(pool.leasehold);
    await expect(prevent(() => postgres.add(pool, 'no'))).rejects.toMatchObject(READ_ONLY);
    await postgres.add(pool, 'yes');
    expect(await prevent(() => postgres.read(pool))).toEqual(['yes']);
  });
});

pinsAndBorrowers(postgres, server, (db, text) => db.query(text));

/** Each gives `transact(work, isolation)`, where `work` gets a function that inserts a row. */
const libraries = {
  Kysely(pool) {
    const db = new Kysely({ dialect: new PostgresDialect({ pool }) });
    return (work, level) =>
      (level ? db.transaction().setIsolationLevel(level) : db.transaction()).execute((tx) =>
        work((name) => tx.insertInto('items').values({ name }).execute()),
      );
  },
  Drizzle: (pool) => (work, isolationLevel) =>
    drizzle(pool).transaction(
      (tx) =>
        work((name) => tx.transaction((inner) => inner.execute(sql`insert into items values (${name})`))),
      isolationLevel && { isolationLevel },
    ),
  Knex(pool) {
    const db = knex({ client: 'pg', connectionPool: pool });
    return (work, isolationLevel) =>
      db.transaction((tx) => work((name) => tx('items').insert({ name })), { isolationLevel });
  },
  "Prisma's adapter": (pool) => async (work, level) => {
    const adapter = await new PrismaPg(pool).connect();
    // With another copy of pg it would make a pool of its own, for a server that is not this test's.
    expect(adapter.underlyingDriver()).toBe(pool);
    const tx = await adapter.startTransaction(level?.toUpperCase());
    const run = (sql, ...args) =>
      tx.executeRaw({ sql, args, argTypes: args.map(() => ({ scalarType: 'string', arity: 'scalar' })) });
    try {
      await work((name) => run('insert into items values ($1)', name));
    } catch (error) {
      await run('ROLLBACK');
      await tx.rollback();
      throw error;
    }
    await run('COMMIT');
    await tx.commit();
  },
};

/** Six at once, of which every second fails: by a throw, or on the server. */
async function sideBySide(transact) {
  const work = (index) => async (insert) => {
    await insert(`${index}a`);
    await insert(index === 3 ? '3a' : `${index}b`);
    if (index % 2) throw new Error('changed its mind');
  };
  const outcomes = await Promise.allSettled(
    [0, 1, 2, 3, 4, 5].map((index) => transact(work(index), index === 2 ? 'serializable' : undefined)),
  );
  expect(outcomes.map(({ status }) => status)).toEqual([0, 1, 2].flatMap(() => ['fulfilled', 'rejected']));
  return ['0a', '0b', '2a', '2b', '4a', '4b'];
}

describe('with an ORM', () => {
  test.each(Object.keys(libraries))(
    '%s runs transactions side by side under a pin, which takes them back',
    async (name) => {
      const pool = dropIn();
      const pin = await pool.leasehold.pin();
      const transact = libraries[name](pool);
      const kept = await sideBySide(transact);
      expect(await transact(() => postgres.read(pool)).then(() => postgres.read(pool))).toEqual(kept);
      await pin.release();
      expect(await server.stored()).toEqual([]);
    },
  );

  test.each(Object.keys(libraries))(
    "a plain write beside %s's transaction outlasts its rollback",
    async (name) => {
      const pool = dropIn();
      await pool.leasehold.pin();
      const [begun, sent] = [deferred(), deferred()];
      const failing = libraries[name](pool)(async (insert) => {
        begun.resolve(await insert('undone'));
        await sent.promise;
        throw new Error('changed its mind');
      });
      await begun.promise;
      const beside = postgres.add(pool, 'beside');
      sent.resolve(await postgres.read(pool));
      await Promise.all([beside, expect(failing).rejects.toThrow('changed its mind')]);
      expect(await postgres.read(pool)).toEqual(['beside']);
    },
  );

  test('Drizzle runs transactions side by side within transaction()', async () => {
    const kept = await poolOf(server.adapter()).transaction(async (db) => {
      const kept = await sideBySide(libraries.Drizzle(db));
      expect(await server.stored()).toEqual([]);
      return kept;
    });
    expect(await server.stored()).toEqual(kept);
  });

  test('Drizzle takes a proxy for a client, and its transaction joins transaction()', async () => {
    const pool = poolOf(server.adapter());
    const transact = libraries.Drizzle(pool.proxy());
    const work = async (name) => {
      await transact((insert) => insert(name));
      if (name === 'undone') throw new Error('changed its mind');
    };
    await pool.transaction(() => work('kept'));
    await expect(pool.transaction(() => work('undone'))).rejects.toThrow('changed its mind');
    expect(await server.stored()).toEqual(['kept']);
  });

  test('a BEGIN that never gets its turn within transaction() fails the whole', async () => {
    const pool = poolOf(server.adapter());
    const work = async (db) => {
      pool.checkoutTimeoutMs = 20;
      await db.query("begin; insert into items values ('a')");
      await db.query('begin').catch(() => db.query('rollback'));
      await db.query("insert into items values ('b'); commit");
    };
    await expect(pool.transaction(work)).rejects.toThrow(/never got its turn/);
    expect(await server.stored()).toEqual([]);
  });
});

describe('under a pin', () => {
  async function pinned() {
    const pool = dropIn();
    await pool.leasehold.pin();
    return { pool, client: await pool.connect() };
  }

  test('each statement answers as it does on a plain client', async () => {
    const texts = [
      'commit',
      'start transaction',
      'commit and chain',
      "insert into items values ('a')",
      'abort',
      'begin; select 1; end',
      { name: 'b', text: 'begin' },
      'select 1 / 0',
      'commit',
      'select name from items',
    ];
    async function answers(client) {
      const seen = [];
      for (const text of texts) {
        const result = await client.query(text).catch((error) => ({ command: error.code }));
        seen.push([
          Array.isArray(result),
          [result].flat().map(({ command, rows, rowCount }) => ({ command, rows, rowCount })),
        ]);
      }
      return seen;
    }
    const plain = new pg.Client(server.url);
    await plain.connect();
    const expected = await answers(plain).finally(() => plain.end());
    expect(await answers((await pinned()).client)).toEqual(expected);
  });

  test.each([
    ['rollback to a; commit', 'COMMIT', ['before', 'after']],
    ['commit and chain', 'ROLLBACK', []],
  ])('%s ends a failed transaction as on a plain client', async (text, command, kept) => {
    const { client } = await pinned();
    await client.query("begin; insert into items values ('before'); savepoint a");
    await failureOf(() => client.query('select 1 / 0'));
    expect([await client.query(text)].flat().at(-1).command).toBe(command);
    await postgres.add(client, 'after');
    await client.query('rollback');
    expect(await postgres.read(client)).toEqual(kept.toSorted());
  });

  test('a second BEGIN does not mend a failed transaction', async () => {
    const { client } = await pinned();
    await client.query('begin');
    await failureOf(() => client.query('select 1 / 0'));
    await client.query('begin').catch(() => {});
    await expect(client.query('select')).rejects.toMatchObject({ code: '25P02' });
  });

  test('a text with BEGIN in it keeps its rowMode and types, and each form of callback', async () => {
    const { client } = await pinned();
    const types = { getTypeParser: () => (value) => `<${value}>` };
    const config = { text: 'begin; select 7; commit', rowMode: 'array', types };
    for (const call of [
      (callback) => client.query(config, callback),
      (callback) => client.query(config, [], callback),
      (callback) => client.query({ ...config, callback }),
    ]) {
      const [error, results] = await new Promise((resolve) => call((...args) => resolve(args)));
      expect([error, results.map(({ rows }) => rows)]).toEqual([null, [[], [['<7>']], []]]);
    }
  });

  test.each([[['commit', [1]]], [[{ text: 'commit', values: [1] }]]])(
    'the server refuses the values in %j, as on a plain client',
    async (args) => {
      const { client } = await pinned();
      await client.query('begin');
      await expect(client.query(...args)).rejects.toMatchObject({ code: '08P01' });
    },
  );

  test("a transaction of pg.Query objects commits or rolls back, and then lets another's begin", async () => {
    const { pool, client } = await pinned();
    const send = (text) => once(client.query(new pg.Query(text)), 'end');
    for (const end of ['rollback', 'commit']) {
      await send('begin');
      await postgres.add(client, end);
      await send(end);
    }
    await pool.transaction(() => postgres.add(pool, 'other'));
    expect(await postgres.read(pool)).toEqual(['commit', 'other']);
  });

  test('calls that are not awaited keep their order, and a COMMIT behind a failure rolls back', async () => {
    const { pool, client } = await pinned();
    const other = await pool.connect();
    const send = (db, ...texts) => texts.map((text) => new Promise((resolve) => db.query(text, resolve)));
    await Promise.all([
      ...send(client, 'begin', "insert into items values ('lost')", 'select 1 / 0', 'commit'),
      ...send(
        other,
        'begin',
        "insert into items values ('undone')",
        'rollback',
        'begin',
        "insert into items values ('kept')",
        'commit',
      ),
    ]);
    expect(await postgres.read(pool)).toEqual(['kept']);
  });

  test.each(['begin read only', 'begin; set transaction isolation level serializable, read only'])(
    '%s refuses writes until it ends',
    async (text) => {
      const { client } = await pinned();
      await client.query(text);
      await expect(postgres.add(client, 'no')).rejects.toMatchObject({ code: '25006' });
      await client.query('rollback');
      await postgres.add(client, 'yes');
    },
  );

  test('a lone BEGIN is refused through the drop-in, and to the callback of a proxy', async () => {
    const { pool } = await pinned();
    const LEFT_OPEN = { name: 'UsageError', message: expect.stringContaining('left a transaction open') };
    await expect(pool.query("begin; insert into items values ('a')")).rejects.toMatchObject(LEFT_OPEN);
    expect(await postgres.read(pool)).toEqual([]);
    expect(await new Promise((resolve) => pool.leasehold.proxy().query('begin', resolve))).toMatchObject(
      LEFT_OPEN,
    );
    const { connect } = pool;
    pool.connect = (callback) => connect.call(pool, callback);
    await expect(pool.query('begin')).rejects.toMatchObject(LEFT_OPEN);
  });

  const FAILURES = {
    'several statements': (db) => db.query("insert into items values ('half'); select 1 / 0"),
    'a callback': (db) => new Promise((_, reject) => db.query('select 1 / 0', reject)),
    'a named query': (db) => db.query({ name: 'divide', text: 'select 1 / $1::int' }, [0]),
    'a cursor': (db) => db.query(new Cursor('select 1 / (2 - generate_series(1, 3))')).read(5),
    'a value that cannot be sent': (db) => db.query('select $1::json', [{ big: 1n }]),
    'values that are no array': (db) => db.query({ text: 'select $1', values: 'x' }),
    'a cancel': (db) => db.query({ text: 'select pg_sleep(60)', signal: AbortSignal.timeout(50) }),
    'a query given up in the queue': (db) => {
      const controller = new AbortController();
      const query = db.query({ text: 'select 1 / 0', signal: controller.signal });
      controller.abort();
      return query;
    },
  };

  test.each(Object.keys(FAILURES).flatMap((way) => [false, true].map((isPrepared) => [way, isPrepared])))(
    'the failure of %s is undone alone, with preparedStatements: %s',
    async (way, preparedStatements) => {
      const pool = dropIn({ preparedStatements });
      const pin = await pool.leasehold.pin();
      const client = await pool.connect();
      for (const name of ['a', 'b', 'c']) {
        await Promise.all([postgres.add(client, name), failureOf(() => FAILURES[way](client))]);
      }
      await Promise.all([failureOf(() => FAILURES[way](client)), postgres.add(pool, 'd')]);
      expect(await postgres.read(pool)).toEqual(['a', 'b', 'c', 'd']);
      await pin.release();
      expect(await server.stored()).toEqual([]);
    },
  );

  test('statements leave no savepoints to pile up', async () => {
    const { pool } = await pinned();
    for (const name of ['a', 'b', 'b', 'c']) await postgres.add(pool, name).catch(() => {});
    // A savepoint that has written holds a lock on its own id until it is released.
    const locks = "select from pg_locks where locktype = 'transactionid' and pid = pg_backend_pid()";
    expect((await pool.query(locks)).rowCount).toBe(1);
  });

  test("the drop-in's query, a pg.Query and a function's body commit nothing", async () => {
    const { pool, client } = await pinned();
    await pool.query("begin; insert into items values ('a'); commit");
    await new Promise((resolve) => client.query(new pg.Query('commit')).on('end', resolve));
    await client.query(
      'create function pg_temp.one() returns int begin atomic select 1; end; do $$ begin end $$; commit',
    );
    expect((await client.query('select pg_temp.one()')).rows).toEqual([{ one: 1 }]);
    expect(await server.stored()).toEqual([]);
  });
});
