import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { createRegistry, ReadOnlyError, runAsOwner, TransactionRolledBackError } from '../../../src/index.js';
import { pgAdapter } from '../../../src/integrations/pg-pool/index.js';
import { server, useServer, valueOf } from '../../adapters/pg/setup.js';
import { deferred } from '../../support/fake-server.js';

useServer('create table notes (text text)');
beforeEach(() => server.query('truncate notes'));

const stored = async () => (await server.query('select text from notes order by 1')).map((row) => row.text);

function setUp() {
  const registry = createRegistry();
  onTestFinished(() => registry.close({ timeoutMs: 100 }));
  const establish = () => registry.establish({ adapter: pgAdapter(server.url), checkoutTimeoutMs: 20_000 });
  const write = (text) => registry.get().proxy().query('insert into notes values ($1)', [text]);
  return { registry, establish, write, pool: establish() };
}

test('a transaction whose key is established again rolls back whole, late work included', async () => {
  const { pool, establish, write } = setUp();
  const over = deferred();
  let late;
  const failing = pool.transaction(async () => {
    await write('before');
    establish();
    await write('after');
    late = over.promise.then(() => write('late'));
    throw new Error('No.');
  });
  await expect(failing).rejects.toThrow('No.');
  await pool.close();
  over.resolve();
  const outcome = await late.catch((error) => error);
  expect(await stored()).toEqual([]);
  expect(outcome).toBeInstanceOf(TransactionRolledBackError);
});

test.each([
  ['transaction()', (pool, work) => pool.transaction(work)],
  [
    "BEGIN on an owner's connection",
    (pool, work) =>
      runAsOwner(async () => {
        const db = await pool.connection();
        await db.query('begin');
        await work();
        await db.query('commit');
      }),
  ],
])("one made with %s commits whole, though it outlasts the old pool's timeout", async (_, inTransaction) => {
  const { pool, establish, write } = setUp();
  await inTransaction(pool, async () => {
    await write('before');
    pool.checkoutTimeoutMs = 5;
    establish();
    await sleep(50);
    await write('after');
    expect(await stored()).toEqual([]);
  });
  expect(await stored()).toEqual(['after', 'before']);
});

test("under a pin, a reading role on the writer's pool sees its rows, and can be kept from writing", async () => {
  const { registry, pool, write } = setUp();
  registry.establish(pool, { role: 'reading' });
  await using pin = await pool.pin();
  await write('pinned');
  await registry.connectedTo({ role: 'reading', preventWrites: true }, async () => {
    expect(await valueOf(registry.get().proxy(), 'select text from notes')).toBe('pinned');
    await expect(write('refused')).rejects.toThrow(ReadOnlyError);
  });
  await pin.release();
  expect(await stored()).toEqual([]);
});
