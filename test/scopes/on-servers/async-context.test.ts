import { once } from 'node:events';
import { sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import pg from 'pg';
import QueryStream from 'pg-query-stream';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createOwner, createRegistry, runAsOwner } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { fail, notes, outcomeOf, poolOn, server, useNotes, write } from './setup.js';

useNotes();

function shards() {
  const registry = createRegistry();
  for (const shard of ['default', 'east']) {
    const adapter = pgAdapter({ connectionString: server.url, application_name: shard });
    registry.establish({ adapter, shard, size: 1, checkoutTimeoutMs: 20_000 });
  }
  onTestFinished(() => registry.close());
  return registry;
}

/** Each has the driver call `heard` once, and resolves when the connection is free again. */
const CALLS_BACK = {
  'a callback': (db, heard) => new Promise((resolve) => db.query('select 1', () => resolve(heard()))),
  'a callback in a config': (db, heard) =>
    new Promise((resolve) => db.query({ text: 'select 1', callback: () => resolve(heard()) })),
  "a stream's listener": (db, heard) =>
    once(db.query(new QueryStream('select 1')).on('data', heard), 'close'),
  "a query's listener": (db, heard) => once(db.query(new pg.Query('select 1')).on('row', heard), 'end'),
  "the connection's listener": (db, heard) =>
    db.once('notice', heard).query(`do $$ begin raise notice 'hello'; end $$`),
};

describe.each(Object.keys(CALLS_BACK))('%s', (kind) => {
  test('stays in its transaction', async () => {
    const pool = poolOn(pgAdapter(server.url), { size: 2 });
    const work = async (db) => {
      let written;
      await CALLS_BACK[kind](db, () => void (written = write(pool.proxy(), 'undone')));
      await written.then(fail);
    };
    expect([await outcomeOf(pool.transaction(work)), await notes()]).toEqual(['Error', []]);
  });

  test('stays on its shard', async () => {
    const registry = shards();
    let seen;
    await registry.connectedTo({ shard: 'east' }, () =>
      registry.get().withConnection((db) => CALLS_BACK[kind](db, () => void (seen = registry.get().shard))),
    );
    expect(seen).toBe('east');
  });
});

test('one callback, given in two scopes, runs in each in turn', async () => {
  const registry = shards();
  const seen = [];
  const note = () => seen.push(registry.get().shard);
  await registry.get().withConnection(async (db) => {
    for (const shard of ['east', 'default'])
      registry.connectedTo({ shard }, () => db.query('select 1', note));
    await db.query('select 1');
  });
  expect(seen).toEqual(['east', 'default']);
});

test('a callback given to proxy() runs in the block that gave it', async () => {
  const pool = poolOn();
  const db = pool.proxy();
  await pool.withConnection(
    () => new Promise((resolve) => db.query('select 1', () => resolve(write(db, 'in')))),
  );
  expect(await notes()).toEqual(['in']);
});

describe('a Drizzle query that is returned, and so starts late,', () => {
  const NAME = sql`(select current_setting('application_name') as name) as it`;
  const shardOf = (client) =>
    drizzle({ client })
      .select({ name: sql`name` })
      .from(NAME);

  test('goes to the shard of its connectedTo, even if it is added to', async () => {
    const registry = shards();
    const routed = {
      query: (...args) =>
        registry
          .get()
          .proxy()
          .query(...args),
    };
    const query = registry.connectedTo({ shard: 'east' }, () => shardOf(routed));
    expect(await query).toEqual([{ name: 'east' }]);
    expect(await query.limit(1).then((rows) => [rows, registry.get().shard])).toEqual([
      [{ name: 'east' }],
      'default',
    ]);
  });

  const SCOPES = {
    withConnection: (pool, work) => pool.withConnection(work),
    transaction: (pool, work) => pool.transaction(work),
    runAsOwner: (pool, work) => runAsOwner(() => (void pool.connection(), work())),
    'owner.run': async (pool, work) => {
      const owner = createOwner();
      onTestFinished(() => owner.end());
      await owner.run(() => pool.connection());
      return owner.run(work);
    },
  };
  test.each(Object.keys(SCOPES))('needs no second connection after %s', async (scope) => {
    const pool = shards().get({ shard: 'east' });
    pool.checkoutTimeoutMs = 5000;
    expect(await SCOPES[scope](pool, () => shardOf(pool.proxy()))).toEqual([{ name: 'east' }]);
  });
});
