import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { ConfigError, runAsOwner } from '../../src/index.js';
import { advance, fakeServer, onVirtualTime, sleep, watch } from '../support/fake-server.js';

const makePool = onVirtualTime();
const fail = () => Promise.reject(new Error('oops'));
const ignore = () => {};

function setUp(transactions = {}) {
  const made = makePool(
    { size: 1 },
    { transactions: { ...fakeServer().adapter.transactions, ...transactions } },
  );
  const heard = [];
  const both = (name) => {
    made.pool.afterCommit(() => heard.push(`${name} committed`));
    made.pool.afterRollback(() => heard.push(`${name} undone`));
  };
  return { ...made, heard, both };
}

test('commit hooks run one after another, outside the transaction, before it resolves', async () => {
  const { pool, server } = setUp();
  const hook = (name, ms) => () =>
    sleep(ms).then(() => pool.proxy().query(`${name} ${pool.inTransaction()}`));
  const transaction = watch(
    pool.transaction(() => {
      pool.afterCommit(hook('first', 20));
      pool.afterCommit(hook('second', 10));
      return pool.inTransaction();
    }),
  );
  await advance(29);
  expect(transaction.state).toBe('pending');
  await advance(1);
  expect([transaction.value, server.opened[0].log]).toEqual([
    true,
    ['begin', 'commit', 'first false', 'second false'],
  ]);
});

test('with no transaction, as for a new owner inside one, afterCommit runs at once', async () => {
  const { pool, heard, both } = setUp();
  both('bare');
  expect(heard).toEqual(['bare committed']);
  await pool.transaction(() => runAsOwner(() => (both('owner'), fail()))).catch(ignore);
  expect(heard).toEqual(['bare committed', 'owner committed']);
});

test.each([
  [ignore, ['dropped undone', 'end', 'outer committed', 'kept committed']],
  [fail, ['dropped undone', 'end', 'outer undone', 'kept undone']],
])(
  'a savepoint that rolls back runs its rollback hooks, and one that is kept hands both on',
  async (end, order) => {
    const { pool, heard, both } = setUp();
    const work = async () => {
      both('outer');
      await pool.transaction(() => both('kept'));
      await pool.transaction(() => (both('dropped'), fail())).catch(ignore);
      heard.push('end');
      return end();
    };
    await pool.transaction(work).catch(ignore);
    expect(heard).toEqual(order);
  },
);

test('a hook that fails is an error event: the rest run, and the transaction resolves', async () => {
  const { pool, heard, both, events } = setUp();
  const work = () => (
    pool.afterCommit(fail),
    pool.afterCommit(() => JSON.parse('{')),
    both('last'),
    'result'
  );
  expect([await pool.transaction(work), heard]).toEqual(['result', ['last committed']]);
  expect(events.error.map(({ name }) => name)).toEqual(['Error', 'SyntaxError']);
});

test("neither kind runs if the COMMIT's answer was lost", async () => {
  const { pool, heard, both } = setUp({ commit: ({ link }) => (link.broken(new Error('gone')), fail()) });
  await expect(pool.transaction(() => both('lost'))).rejects.toMatchObject({
    name: 'TransactionOutcomeUnknownError',
  });
  expect(heard).toEqual([]);
});

test('late work hears at once how its transaction ended, and a rollback hook may use the pool', async () => {
  const { pool, heard, both, server } = setUp();
  const late = (name) =>
    void sleep(10).then(() => (both(name), pool.afterRollback(() => pool.proxy().query(name))));
  await pool.transaction(() => late('a'));
  await pool.transaction(() => (late('b'), fail())).catch(ignore);
  await advance(10);
  expect([heard, server.opened[0].log.at(-1)]).toEqual([['a committed', 'b undone'], 'b']);
});

test('under a pin, the outermost transaction counts as a commit', async () => {
  const { pool, heard, both } = setUp();
  await pool.pin();
  expect(await pool.withConnection(() => pool.inTransaction())).toBe(false);
  await pool.transaction(() => pool.transaction(() => both('inner')).then(() => heard.push('end')));
  expect(heard).toEqual(['end', 'inner committed']);
});

test("a hook keeps the application's own async context, and must be a function", async () => {
  const { pool } = setUp();
  const request = new AsyncLocalStorage();
  let seen;
  await pool.transaction(() =>
    request.run('mine', () => pool.afterCommit(() => (seen = request.getStore()))),
  );
  expect(seen).toBe('mine');
  expect(() => pool.afterCommit(Promise.resolve())).toThrow(ConfigError);
});

test("a pool that is closing lends to its own transaction's hook while that runs, and to no other", async () => {
  const [{ pool }, { pool: other }] = [makePool({ size: 2 }), makePool()];
  const tryOn = (each) => each.withConnection(() => 'lent').catch(({ name }) => name);
  const outcomes = [];
  for (const each of [pool, other]) await each.checkout();
  const hook = async () => {
    await sleep(1);
    outcomes.push(await tryOn(pool), await tryOn(other));
    setTimeout(
      AsyncResource.bind(async () => outcomes.push(await tryOn(pool))),
      10,
    );
  };
  watch(pool.transaction(() => pool.afterCommit(hook)));
  await advance(0);
  for (const each of [pool, other]) watch(each.close({ timeoutMs: 1000 }));
  await advance(11);
  expect(outcomes).toEqual(['lent', 'PoolClosedError', 'PoolClosedError']);
});
