import { PrismaPg } from '@prisma/adapter-pg';
import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import knex from 'knex';
import { Kysely, PostgresDialect } from 'kysely';
import Cursor from 'pg-cursor';
import pg from 'pg';
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createRegistry } from '../../../src/index.js';
import { routingPool } from '../../../src/integrations/pg-pool/index.js';
import { cases, SCHEMA } from './libraries/any-library.js';
import { queryBuilders } from './libraries/query-builders.js';
import { CAN_PIPELINE, counts, open, server, times, until, useServer } from './setup.js';

useServer('create table entries (worker int, txid bigint default txid_current())');
beforeEach(() => server.query('truncate entries'));

const kyselyOn = (pool) => new Kysely({ dialect: new PostgresDialect({ pool, cursor: Cursor }) });
const knexOn = (pool) => knex({ client: 'pg', connectionPool: pool });

/** Each gives `transact(work)`, where `work` gets a function that inserts a row. */
const libraries = {
  Kysely(pool) {
    const db = kyselyOn(pool);
    return (work) =>
      db.transaction().execute((tx) => work((row) => tx.insertInto('entries').values(row).execute()));
  },
  Drizzle(pool) {
    const db = drizzle(pool);
    const entries = pgTable('entries', { worker: integer() });
    return (work) => db.transaction((tx) => work((row) => tx.insert(entries).values(row)));
  },
  Knex(pool) {
    const db = knexOn(pool);
    return (work) => db.transaction((tx) => work((row) => tx('entries').insert(row)));
  },
  // Prisma's client has to be generated, so this makes the calls that the client makes of its adapter.
  async "Prisma's adapter"(pool) {
    const adapter = await new PrismaPg(pool).connect();
    return async (work) => {
      const tx = await adapter.startTransaction();
      const run = (sql, ...args) =>
        tx.executeRaw({ sql, args, argTypes: args.map(() => ({ scalarType: 'int', arity: 'scalar' })) });
      try {
        await work(({ worker }) => run('insert into entries (worker) values ($1)', worker));
      } catch (error) {
        await run('ROLLBACK');
        await tx.rollback();
        throw error;
      }
      await run('COMMIT');
      await tx.commit();
    };
  },
};

describe.each(Object.keys(libraries))('%s', (name) => {
  it('commits and rolls back 40 transactions at once on 4 connections', async () => {
    const pool = open({ max: 4 });
    const transact = await libraries[name](pool);
    const outcomes = await times(40, (worker) =>
      transact(async (insert) => {
        await insert({ worker });
        await insert({ worker });
        if (worker % 4 === 1) throw new Error('changed its mind');
        if (worker % 4 === 3) await insert({ worker: 2 ** 40 });
      }).then(
        () => 'committed',
        () => 'failed',
      ),
    );
    expect(outcomes).toEqual(await times(40, (worker) => (worker % 2 ? 'failed' : 'committed')));
    const stored = await server.query(
      'select worker, count(*)::int as rows, count(distinct txid)::int as txids from entries group by 1 order by 1',
    );
    expect(stored).toEqual(await times(20, (index) => ({ worker: 2 * index, rows: 2, txids: 1 })));
    expect(await server.query('select from entries group by txid')).toHaveLength(20);
    await until(() => expect(counts(pool)).toEqual({ total: 4, idle: 4, waiting: 0 }));
  });

  it('fails only the transaction whose backend is killed', async () => {
    const pool = open({ max: 1 });
    const transact = await libraries[name](pool);
    const doomed = transact(async (insert) => {
      await insert({ worker: 1 });
      await server.query(
        "select pg_terminate_backend(pid, 10000) from pg_stat_activity where state = 'idle in transaction'",
      );
      await insert({ worker: 1 });
    });
    await expect(doomed).rejects.toThrow();
    await transact((insert) => insert({ worker: 2 }));
    expect(await server.query('select worker from entries')).toEqual([{ worker: 2 }]);
  });
});

describe('streaming', () => {
  it.each([
    ['Kysely', (pool, read) => read(kyselyOn(pool).selectFrom('entries').selectAll().stream(7))],
    // Outside a transaction Knex releases a stream's client twice, which pg.Pool refuses as well.
    ['Knex', (pool, read) => knexOn(pool).transaction((tx) => read(tx('entries').stream()))],
  ])('works in %s, and keeps the connection', async (_, stream) => {
    await server.query('insert into entries select generate_series(1, 250)');
    const pool = open();
    let sum = 0;
    await stream(pool, async (rows) => {
      for await (const { worker } of rows) sum += worker;
    });
    expect(sum).toBe(31_375);
    await until(() => expect(counts(pool)).toEqual({ total: 1, idle: 1, waiting: 0 }));
  });
});

describe('the cases for any library', () => {
  const observers = {};
  const query = async (text, database = 'main') => (await observers[database].query(text)).rows;

  beforeAll(async () => {
    for (const database of ['main', 'other']) {
      await server.query(`create database ${database}`);
      observers[database] = new pg.Pool({ ...server.options, database });
      await query(SCHEMA, database);
    }
  });
  afterAll(() => Promise.all(Object.values(observers).map((observer) => observer.end())));

  describe.each(Object.keys(queryBuilders))('%s', (name) => {
    it.each(Object.keys(cases))('%s', async (claim) => {
      for (const database in observers) await query('delete from notes', database);
      const warnings = [];
      const emitted = vi.spyOn(process, 'emitWarning').mockImplementation((text) => void warnings.push(text));
      onTestFinished(() => emitted.mockRestore());
      await cases[claim]({
        open: (options, database = 'main') => open({ database, ...options }),
        use: queryBuilders[name],
        query,
        stored: async (column = 'n', database?) =>
          (await query(`select ${column} as value from notes order by n`, database)).map(
            ({ value }) => value,
          ),
        speedOptions: { preparedStatements: true, batchQueries: CAN_PIPELINE },
        warnings,
        createRegistry,
        routingPool,
      });
      expect(warnings).toEqual([]);
    });
  });
});
