// Each library as the cases of any-library.js use it: `insert(n)`, `read()`, and its own `transact(work)`.
import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import knex from 'knex';
import { Kysely, PostgresDialect } from 'kysely';

export const numbers = (rows) => rows.map(({ n }) => n).sort((a, b) => a - b);

export const queryBuilders = {
  Drizzle(pool) {
    const notes = pgTable('notes', { n: integer() });
    const on = (db) => ({
      insert: (n) => db.insert(notes).values({ n }),
      read: () => db.select().from(notes).then(numbers),
      transact: (work) => db.transaction((tx) => work(on(tx))),
    });
    return on(drizzle(pool));
  },

  Kysely(pool) {
    const on = (db) => ({
      insert: (n) => db.insertInto('notes').values({ n }).execute(),
      read: () => db.selectFrom('notes').select('n').execute().then(numbers),
      transact: (work) => db.transaction().execute((tx) => work(on(tx))),
    });
    return on(new Kysely({ dialect: new PostgresDialect({ pool }) }));
  },

  Knex(pool) {
    const on = (db) => ({
      insert: (n) => db('notes').insert({ n }),
      read: () => db('notes').select('n').then(numbers),
      transact: (work) => db.transaction(async (tx) => work(on(tx))),
    });
    return on(knex({ client: 'pg', connectionPool: pool, log: { warn() {} } }));
  },
};
