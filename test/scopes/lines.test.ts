// Waits on a shared connection: those in a line that moves go on, and those that cannot end are refused.
import { describe, expect, it } from 'vitest';
import { ConnectionTimeoutError, UsageError } from '../../src/index.js';
import { borrow, joinedTransaction } from '../../src/pool/for-integrations.js';
import { Pool } from '../../src/pool/pool.js';
import { systemEnvironment } from '../../src/runtime/environment.js';
import { advance, fakeServer, sleep, watch } from '../support/fake-server.js';
import { fail, onSimulatedDatabase } from './simulated.js';

const setUp = onSimulatedDatabase();

it('branches wait for as long as their line moves, unless they have a timeout of their own', async () => {
  const { pool, finish } = setUp();
  const branches = (options) => () =>
    Promise.all(Array.from({ length: 130 }, () => pool.withConnection(() => sleep(50), options)));
  expect((await finish(pool.transaction(branches()))).state).toBe('resolved');
  expect((await finish(pool.transaction(branches({ timeoutMs: 5000 })))).error).toBeInstanceOf(
    ConnectionTimeoutError,
  );
});

it("two libraries' transactions side by side through proxy() take turns", async () => {
  const { pool, database, finish } = setUp({ checkoutTimeoutMs: Infinity });
  const db = pool.proxy();
  const library = async (row, end) => {
    for (const sql of ['BEGIN', `INSERT ${row}`, end]) await db.query(sql);
  };
  const work = () => Promise.all([library(1, 'COMMIT'), library(2, 'ROLLBACK'), library(3, 'COMMIT')]);
  await finish(pool.transaction(work));
  expect(database.committed).toEqual([1, 3]);
});

describe('a callback given to proxy()', () => {
  const ask = (pool, sql) =>
    new Promise((resolve) => void pool.proxy().queryThen(sql, (...answer) => resolve(answer)));

  it('keeps the connection until it is called', async () => {
    const { pool, finish } = setUp();
    const answer = watch(ask(pool, 'INSERT 1'));
    await advance();
    expect(pool.connections()).toMatchObject([{ state: 'leased' }]);
    await finish(sleep(1));
    expect([answer.value, pool.stat().idle]).toEqual([[null, { command: 'INSERT' }], 1]);
  });

  it('is told that there is no connection', async () => {
    const { pool, finish } = setUp();
    await pool.checkout();
    expect((await finish(ask(pool, 'INSERT 1'))).value).toEqual([expect.any(ConnectionTimeoutError)]);
  });

  it('is told of a refusal once', async () => {
    const { pool, finish } = setUp();
    const heard = [];
    const late = () => void pool.proxy().queryThen('INSERT 1', (error) => heard.push(error.name));
    await finish(pool.transaction(() => (void sleep(20).then(late), fail())));
    await advance(50);
    expect(heard).toEqual(['TransactionRolledBackError']);
  });
});

describe('a call behind an open stream', () => {
  function streaming(config = {}) {
    const state = { stream: undefined };
    const server = fakeServer({
      fenced: true,
      fenceRules: {
        openStream: () => state.stream,
        refusal: (_, __, [text]) => (text === 'cursor' ? 'throw' : undefined),
      },
    });
    const pool = new Pool({ ...config, adapter: server.adapter }, { ...systemEnvironment, real: undefined });
    const open = () => (state.stream = { waitsForBorrower: true, progress: 0 });
    return { pool, state, open, log: () => server.opened[0].log };
  }

  const ways = {
    'through a proxy': (pool, work) => pool.withConnection(() => work(pool.proxy())),
    "on the block's connection": (pool, work) => pool.withConnection(work),
    'by a guest': (pool, work) => joinedTransaction(pool, async () => work((await borrow(pool)).connection)),
  };

  it.each(Object.entries(ways))('is refused if the stream stands still: %s', async (_, run) => {
    const { pool, open, log } = streaming();
    const outcome = watch(run(pool, (db) => (open(), db.query('each row'))));
    await advance(3100);
    expect(outcome.error).toBeInstanceOf(UsageError);
    expect(outcome.error.message).toMatch(/cursor or stream.*checkout\(\)/);
    expect(log()).not.toContain('each row');
  });

  it('waits for as long as the stream moves or waits for the server, and keeps its place', async () => {
    const { pool, state, open, log } = streaming();
    const work = async (db) => {
      const stream = open();
      const first = db.query('first');
      for (; stream.progress < 3; stream.progress++) await sleep(2000);
      stream.waitsForBorrower = false;
      await sleep(4000);
      state.stream = undefined;
      await Promise.all([db.query('second'), first]);
    };
    const outcome = watch(pool.withConnection(work));
    await advance(10_100);
    expect([outcome.state, log()]).toEqual(['resolved', ['first', 'second']]);
  });

  it.each([
    [100, 100],
    [0, 3000],
    [60_000, 3000],
  ])(
    'with a checkout timeout of %i ms is refused after %i ms, with the rest',
    async (checkoutTimeoutMs, ms) => {
      const { pool, open } = streaming({ checkoutTimeoutMs });
      const work = (db) => (open(), Promise.allSettled([db.query('a'), db.query('b')]));
      const outcome = watch(pool.withConnection(work));
      await advance(ms - 1);
      expect(outcome.state).toBe('pending');
      await advance(50);
      const message =
        'This call was not sent. It had to wait for a cursor or stream that is open on its connection, and nobody ' +
        `has read from that for ${ms} ms, so its reader seems to be awaiting this call. Read the rows first, ` +
        'open the stream outside the transaction, or give it a connection of its own from checkout().';
      expect(outcome.value.map(({ reason }) => reason.message)).toEqual([message, message]);
    },
  );

  it('has the whole time to itself after earlier calls were sent, and none waits once the stream is over', async () => {
    const { pool, state, open, log } = streaming({ checkoutTimeoutMs: 100 });
    const work = async (db) => {
      open();
      void db.query('first');
      await sleep(80);
      void db.query('cursor');
      await Promise.all([db.query('second'), sleep(80).then(() => (state.stream = undefined))]);
      void db.query('third');
      return [...log()];
    };
    const outcome = watch(pool.withConnection(work));
    await advance(200);
    expect(outcome.value).toEqual(['first', 'cursor', 'second', 'third']);
  });

  it('fails when its lease ends, though the stream is still open', async () => {
    const { pool, open, log } = streaming();
    const call = await pool.withConnection((db) => (open(), watch(db.query('late'))));
    await advance(50);
    expect([call.error?.name, log()]).toEqual(['LeaseEndedError', []]);
  });

  it('is sent before the BEGIN of a later transaction', async () => {
    const { pool, open, log } = streaming();
    await pool.withConnection((db) => (open(), Promise.all([db.query('first'), pool.transaction(() => {})])));
    expect(log()).toEqual(['first', 'begin', 'commit']);
  });

  it('is passed neither by a call that cannot wait nor by the COMMIT', async () => {
    const { pool, open, log } = streaming();
    await pool.transaction((db) => void (open(), db.query('first'), db.query('cursor'), db.query('last')));
    expect(log()).toEqual(['begin', 'first', 'cursor', 'last', 'commit']);
  });
});
