import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { expect, it, onTestFinished, vi } from 'vitest';
import { createPool, createRegistry, ReadOnlyError, runAsOwner } from '../../../src/index.js';
import { mysql2Adapter, routingPool } from '../../../src/integrations/mysql2-pool/index.js';
import { routingPool as promiseRoutingPool } from '../../../src/integrations/mysql2-pool/promise.js';
import { calledBack, closeGate, failureOf, one, ours, server, stored, WAIT } from './setup.js';

const FAILURE = new Error('On purpose.');
const add = (db, n) => db.query('insert into items values (?)', [n]);

/** Adds the numbers 1 to 6, each by another way into the pool. */
async function addByEveryRoute(pool) {
  await add(pool, 1);
  await pool.execute('insert into items values (?)', [2]);
  await new Promise((resolve) =>
    pool.pool.query('insert into items values (3)', () =>
      pool.pool.execute('insert into items values (4)', resolve),
    ),
  );
  await once(pool.pool.query('insert into items values (5)'), 'end');
  const [, connection] = await calledBack((done) => pool.pool.getConnection(done));
  await calledBack((done) => connection.beginTransaction(done));
  await add(connection.promise(), 6);
  await connection.promise().commit();
  connection.release();
  return (await pool.pool.query('select n from items').stream().toArray()).length;
}

export function transactions() {
  it('takes in every way into the pool, on one connection', async () => {
    const pool = ours.open({ connectionLimit: 1 });
    const failing = pool.transaction(async () => {
      expect([await addByEveryRoute(pool), await stored()]).toEqual([6, []]);
      throw FAILURE;
    });
    expect([await failureOf(failing), await stored()]).toEqual([FAILURE, []]);
    await pool.pool.transaction(() => addByEveryRoute(pool));
    expect(await stored()).toEqual([1, 2, 3, 4, 5, 6]);
  });

  it('as does a pin', async () => {
    const pool = ours.open();
    const pin = await pool.leasehold.pin();
    expect(await addByEveryRoute(pool)).toBe(6);
    await pin.release();
    expect(await stored()).toEqual([]);
  });

  it("has queries and streams wait for a borrower's savepoint, which does not undo them", async () => {
    const pool = ours.open();
    await pool.transaction(async () => {
      const connection = await pool.getConnection();
      await connection.beginTransaction();
      await add(connection, 1);
      const others = [
        add(pool, 2),
        pool.execute('insert into items values (3)'),
        once(add(pool.pool, 4), 'end'),
      ];
      await add(connection, 5);
      await connection.rollback();
      connection.release();
      await Promise.all(others);
    });
    expect(await stored()).toEqual([2, 3, 4]);
  });

  it("lets a read that a borrower's savepoint awaits go ahead, with no warning", async () => {
    const pool = ours.open();
    const warn = vi.spyOn(process, 'emitWarning');
    onTestFinished(() => warn.mockRestore());
    await pool.transaction(async () => {
      const connection = await pool.getConnection();
      await connection.beginTransaction();
      await pool.query('select n from items');
      await connection.rollback();
      connection.release();
    });
    expect(warn).not.toHaveBeenCalled();
  });

  it('does not let pool.query commit it, or leave a savepoint open', async () => {
    const pool = ours.open();
    const failing = pool.transaction(async () => {
      await add(pool, 1);
      await pool.query('commit').catch(() => {});
      await expect(pool.query('begin')).rejects.toThrow('left a transaction open');
      throw FAILURE;
    });
    expect([await failureOf(failing), await stored()]).toEqual([FAILURE, []]);
  });

  it('refuses the work that comes after it has failed', async () => {
    const pool = ours.open();
    let late;
    const failing = pool.transaction(async () => {
      const afterwards = setImmediate().then(() => failing.catch(() => {}));
      late = [() => add(pool, 1), () => once(add(pool.pool, 2), 'end'), () => pool.getConnection()].map(
        (work) => failureOf(afterwards.then(work)),
      );
      throw FAILURE;
    });
    const codes = (await failureOf(failing).then(() => Promise.all(late))).map(({ code }) => code);
    expect([codes, await stored()]).toEqual([Array(3).fill('LEASEHOLD_TRANSACTION_ROLLED_BACK'), []]);
  });

  it('is finished, hooks and all, before end() is', async () => {
    const gate = await closeGate();
    const pool = ours.open();
    const running = pool.transaction(async () => {
      pool.leasehold.afterCommit(() => add(pool, 2));
      await pool.query(`do ${WAIT}`);
      await add(pool, 1);
    });
    await gate.reached();
    const unreleased = await pool.getConnection();
    const ended = pool.end();
    await once(unreleased, 'end');
    await gate.open();
    await Promise.all([running, ended]);
    expect(await stored()).toEqual([1, 2]);
  });

  it.each([
    ['pool.query', (pool) => add(pool, 1)],
    [
      'a callback connection',
      async (pool) => {
        const { connection } = await pool.getConnection();
        await calledBack((done) => connection.query('insert into items values (1)', done));
        connection.release();
      },
    ],
  ])('warns of a write by %s inside pool.leasehold.transaction', async (_, write) => {
    const pool = ours.open();
    const warned = once(process, 'warning');
    await pool.leasehold.transaction(() => write(pool));
    expect((await warned)[0].message).toContain('Use pool.transaction()');
  });

  it('gives a lease the name of its request', async () => {
    const pool = ours.open();
    const connection = await runAsOwner(() => pool.getConnection(), { name: 'GET /orders' });
    expect([pool.leasehold.connections()[0].owner, await one(connection, 'select 7')]).toEqual([
      'GET /orders',
      7,
    ]);
    connection.release();
  });
}

export function routing() {
  function registryOf() {
    const registry = createRegistry();
    onTestFinished(() => registry.close());
    registry.establish(ours.open({ timezone: '+02:00' }), { role: 'writing' });
    registry.establish(ours.openWithCallbacks({ database: 'other', leasehold: { replica: true } }), {
      role: 'reading',
    });
    registry.establish(
      createPool({ adapter: mysql2Adapter({ ...server.options, database: 'other' }), shard: 'plain' }),
    );
    return registry;
  }

  it('borrows where connectedTo says, from a drop-in or a plain pool', async () => {
    const registry = registryOf();
    const pool = promiseRoutingPool(registry);
    const opened = [];
    pool.on('connection', ({ config }) => opened.push(config.database));
    const where = async () => {
      const connection = await pool.getConnection();
      const seen = [await one(connection, 'select database()'), await one(pool, 'select database()')];
      connection.release();
      return seen.join();
    };
    expect([
      await where(),
      await registry.connectedTo({ role: 'reading' }, where),
      await registry.connectedTo({ shard: 'plain' }, where),
      pool.escape(new Date(0)),
    ]).toEqual(['app,app', 'other,other', 'other,other', "'1970-01-01 02:00:00.000'"]);
    expect([opened, pool.leasehold]).toEqual([['app', 'app', 'other', 'other'], registry.get()]);
  });

  it('refuses a write where writes are prevented, in the manner of each call', async () => {
    const registry = registryOf();
    const pool = routingPool(registry);
    const writes = () =>
      Promise.all([
        failureOf(add(pool.promise(), 1)),
        calledBack((done) => pool.execute('insert into items values (1)', done)).then(([error]) => error),
        failureOf(add(pool, 1).stream().toArray()),
      ]);
    const errors = [
      ...(await registry.connectedTo({ role: 'reading' }, writes)),
      ...(await registry.connectedTo({ role: 'writing', preventWrites: true }, writes)),
    ];
    expect(errors.map((error) => error instanceof ReadOnlyError)).toEqual(Array(6).fill(true));
    expect([await stored(), await stored('other')]).toEqual([[], []]);
  });

  it('passes on each kind of event, for as long as it is listened to', async () => {
    const registry = createRegistry();
    onTestFinished(() => registry.close());
    const target = registry.establish(ours.openWithCallbacks({ connectionLimit: 1 }));
    const pool = routingPool(registry);
    const heard = new Set();
    for (const event of ['acquire', 'release', 'enqueue', 'stall']) pool.on(event, () => heard.add(event));
    await Promise.all([1, 2].map(() => pool.promise().query('do 0')));
    target.emit('stall', {});
    await pool.removeAllListeners('acquire').promise().query('do 0');
    expect([[...heard].sort(), target.listenerCount('acquire')]).toEqual([
      ['acquire', 'enqueue', 'release', 'stall'],
      0,
    ]);
  });

  it("gives a plain pool's rows in that pool's shape, and refuses another driver's pool", async () => {
    const registry = createRegistry();
    onTestFinished(() => registry.close());
    registry.establish({ adapter: mysql2Adapter({ ...server.options, rowsAsArray: true }) });
    registry.establish({ adapter: { connect: () => ({}), disconnect() {} } }, { shard: 'other' });
    const pool = promiseRoutingPool(registry);
    expect((await pool.query('select 1'))[0]).toEqual([[1]]);
    const refused = registry.connectedTo({ shard: 'other' }, () => pool.query('select 1'));
    await expect(refused).rejects.toThrow(
      "is another driver's, so the routingPool of leasehold/mysql2 cannot lend",
    );
  });

  it('has transactions, says when there is no pool, and ends them all', async () => {
    const registry = registryOf();
    const pool = promiseRoutingPool(registry);
    await failureOf(pool.transaction(() => add(pool, 1).then(() => Promise.reject(FAILURE))));
    const missing = await registry.connectedTo({ shard: 'missing' }, () => failureOf(pool.query('do 0')));
    await pool.end();
    expect([await stored(), missing.code]).toEqual([[], 'LEASEHOLD_CONNECTION_NOT_ESTABLISHED']);
    await expect(pool.query('do 0')).rejects.toThrow('Pool is closed.');
  });

  it("escapes by mysql2's defaults where it has no drop-in to go by", () => {
    const registry = registryOf();
    const pool = routingPool(registry);
    const escaped = ['plain', 'missing'].map((shard) =>
      registry.connectedTo({ shard }, () => pool.escape("'")),
    );
    expect(escaped).toEqual(Array(2).fill(String.raw`'\''`));
  });
}
