import { once } from 'node:events';
import { inspect } from 'node:util';
import { expect, it, onTestFinished, vi } from 'vitest';
import { ConfigError, ConnectionTimeoutError, QueueFullError } from '../../../src/index.js';
import { runUntilSettled, useVirtualTime } from '../pg-pool/virtual-time.js';
import { calledBack, failureOf, idOf, isRecent, onBoth, one, ours, server, summary } from './setup.js';
import { closeGate, WAIT, warnings } from './setup.js';

const borrowMany = (pool, count) => Promise.all(Array.from({ length: count }, () => pool.getConnection()));

export function options() {
  onBoth(
    "with mysql2's defaults, from an object or a URL",
    async ({ promises, ending }) => {
      const url = `${server.url}?connectionLimit=3&queueLimit=4`;
      const pools = [server.options, url, { uri: url, connectionLimit: '2' }].map((given) =>
        ending(promises.createPool(given)),
      );
      await Promise.all(pools.map(idOf));
      return pools.map(({ pool: { config } }) => [
        config.connectionLimit,
        config.maxIdle,
        config.idleTimeout,
        config.queueLimit,
        config.waitForConnections,
      ]);
    },
    [
      [10, 10, 60_000, 0, true],
      [3, 3, 60_000, 4, true],
      [2, 2, 60_000, 4, true],
    ],
  );

  onBoth(
    'queueLimit and waitForConnections',
    async ({ open }) => {
      const refusals = [];
      for (const options of [{ queueLimit: 2 }, { waitForConnections: false }]) {
        const pool = open({ connectionLimit: 2, ...options });
        const outcomes = await Promise.allSettled(Array.from({ length: 5 }, () => pool.query('do 0')));
        refusals.push(outcomes.map(({ reason }) => reason && `${reason.code} ${reason.message}`));
      }
      return refusals;
    },
    [
      [undefined, undefined, undefined, undefined, 'POOL_ENQUEUELIMIT Queue limit reached.'],
      [undefined, undefined, ...Array(3).fill('POOL_CONNLIMIT No connections available.')],
    ],
    { needsRecent: true },
  );

  onBoth(
    'waitForConnections, for a caller who has just released after an error',
    async ({ openWithCallbacks }) => {
      const pool = openWithCallbacks({ connectionLimit: 1, waitForConnections: false });
      const [, connection] = await calledBack((done) => pool.getConnection(done));
      const [error] = await calledBack((done) =>
        connection.query('select * from missing', () => {
          connection.release();
          pool.query('do 0', done);
        }),
      );
      await failureOf(pool.promise().query('no such statement'));
      return [error, await one(pool.promise(), 'select 7')];
    },
    [null, 7],
  );

  onBoth(
    'a connectionLimit of 0, and one that is changed later',
    async ({ open }) => {
      const [unlimited, raised] = [open({ connectionLimit: 0 }), open({ connectionLimit: 1 })];
      raised.pool.config.connectionLimit = 2;
      const borrowed = [...(await borrowMany(unlimited, 11)), ...(await borrowMany(raised, 2))];
      for (const connection of borrowed) connection.release();
      return new Set(borrowed.map(({ threadId }) => threadId)).size;
    },
    13,
  );

  onBoth(
    'a password that is changed later',
    async ({ open }) => {
      const pool = open({ password: 'stale' });
      pool.pool.config.connectionConfig.password = server.options.password;
      return one(pool, 'select 7');
    },
    7,
  );

  onBoth(
    'maxIdle and idleTimeout',
    async ({ open }) => {
      vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date', 'performance'] });
      const pools = [{ maxIdle: 1 }, {}].map((options) =>
        open({ connectionLimit: 3, idleTimeout: 5000, ...options }),
      );
      try {
        for (const pool of pools) for (const connection of await borrowMany(pool, 3)) connection.release();
        const idleAfter = async (ms) => {
          await vi.advanceTimersByTimeAsync(ms);
          return pools.map(({ pool }) => pool._freeConnections.length);
        };
        return [await idleAfter(500), await idleAfter(1000), await idleAfter(3000), await idleAfter(2000)];
      } finally {
        vi.useRealTimers();
      }
    },
    [
      [3, 3],
      [1, 3],
      [1, 3],
      [0, 3],
    ],
  );

  onBoth(
    'resetOnRelease',
    async ({ open }) => {
      const pool = open({ connectionLimit: 1, resetOnRelease: true });
      let connects = 0;
      pool.on('connection', ({ config }) => {
        connects++;
        config.queryFormat = (sql) => sql.replace(':seven', '7');
      });
      await pool.query('set @left = 1');
      return [await one(pool, 'select @left'), await one(pool, 'select :seven'), connects];
    },
    [null, 7, 1],
    { needsRecent: true },
  );

  it('leasehold.resetSession, which has the connection listeners run again', async () => {
    const pool = ours.open({ connectionLimit: 1, leasehold: { resetSession: true } });
    const opened = new Set();
    pool.on('connection', (connection) => {
      opened.add(connection);
      connection.on('warn', () => {}).query('set @set_up = 1');
    });
    const id = await idOf(pool);
    await pool.query('set @left = 1, @set_up = 2');
    expect([await one(pool, 'select @set_up'), await one(pool, 'select @left'), await idOf(pool)]).toEqual([
      1,
      null,
      id,
    ]);
    await pool.leasehold.withConnection(() => {});
    expect([...opened].map((connection) => connection.listenerCount('warn'))).toEqual([1]);
  });

  it('leasehold.checkoutTimeoutMs, whose error names the holder', async () => {
    const pool = ours.open({ connectionLimit: 1, leasehold: { checkoutTimeoutMs: 30_000 } });
    const holder = await pool.getConnection();
    await holder.query('select n from items where n = ?', [12345]);
    pool.leasehold.checkoutTimeoutMs = 20;
    const error = await failureOf(pool.query('do 0'));
    holder.release();
    expect(error).toBeInstanceOf(ConnectionTimeoutError);
    expect(error.message).toContain('select n from items where n = ?');
    expect(error.message).not.toMatch(/12345|raise size/i);
  });

  it("and gives mysql2's refusals Leasehold's classes", async () => {
    const pool = ours.open({ connectionLimit: 1, waitForConnections: false });
    const [, { reason }] = await Promise.allSettled([pool.query('do 0'), pool.query('do 0')]);
    expect(reason).toBeInstanceOf(QueueFullError);
    expect(summary(reason).message).toBe('No connections available.');
  });

  it.each([
    [undefined, /must be a URL or mysql2's options, but got undefined/],
    ...[null, ' ', Promise.resolve({})].map((given) => [given, /The argument of createPool must be a URL/]),
    [{ maxIdle: -1 }, /maxIdle must be a number from 0/],
    [{ queueLimit: -1 }, /queueLimit must be a number from 0/],
    [{ maxIdle: 1, idleTimeout: -1 }, /idleTimeout must be a number from 0/],
    [{ leasehold: { idleTimeoutMs: 3 } }, /use createPool\({ idleTimeout }\)/],
    [{ leasehold: { connectTimeoutMs: 3 } }, /use createPool\({ connectTimeout }\)/],
    [{ leasehold: { minSize: 3 } }, /only createPool takes minSize/],
    ['mysql://app:secret@:no port/app', /^createPool: the URL is not valid/],
    [{ uri: 'mysql://app:secret@:no port/app' }, /^createPool: the URL is not valid/],
    [{ connectionLimit: -1 }, /connectionLimit must be a number from 0/],
    [{ leasehold: { size: 3 } }, /use createPool\({ connectionLimit }\)/],
    [{ leasehold: { checkoutTimeoutMs: 'soon' } }, /checkoutTimeoutMs must be a number/],
    [{ leasehold: { resetSession: 'always' } }, /^leasehold: resetSession must be/],
  ])('and refuses %j', async (given, message) => {
    const error = await failureOf((async () => ours.promises.createPool(given))());
    expect([error instanceof ConfigError, error.message]).toEqual([true, expect.stringMatching(message)]);
    expect(inspect(error)).not.toContain('secret');
  });

  it('from a URL object, and passes on those that mysql2 keeps under other names', async () => {
    const fromUrl = ours.ending(
      ours.promises.createPool(new URL(`${server.url}?resetOnRelease=true&connectionLimit=1`)),
    );
    await fromUrl.query('set @left = 1');
    const pool = ours.open({ charset: 'latin1', flags: '-FOUND_ROWS' });
    await pool.query('insert into items values (1)');
    const [{ affectedRows }] = await pool.query('update items set n = 1');
    expect([affectedRows, await one(pool, 'select @@character_set_client')]).toEqual([0, 'latin1']);
    if (isRecent) expect(await one(fromUrl, 'select @left')).toBeNull();
  });

  it('and says where a misplaced one belongs, once', async () => {
    const complaints = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => complaints.mockRestore());
    const warned = once(process, 'warning');
    await ours.open({ checkoutTimeoutMs: 100, leasehold: { name: 'shop' } }).query('do 0');
    expect((await warned)[0].message).toContain('use createPool({ leasehold: { checkoutTimeoutMs } })');
    expect(complaints.mock.calls.filter(([text]) => text.startsWith('Ignoring'))).toHaveLength(1);
  });

  it('queueTargetMs, which spares a burst and thins a lasting queue', async () => {
    const pool = ours.open({ connectionLimit: 1, leasehold: { queueTargetMs: 100 } });
    await pool.query('do 0');
    useVirtualTime();
    const hold = (connection) => void setTimeout(() => connection.release(), 100);
    const errorsOf = async (length) => {
      const calls = Array.from({ length }, () => pool.getConnection().then(hold, (error) => error));
      const { value } = await runUntilSettled(Promise.all(calls));
      await vi.advanceTimersByTimeAsync(100);
      return value.filter(Boolean);
    };
    expect(await errorsOf(8)).toEqual([]);
    const errors = await errorsOf(100);
    expect(errors.length).toBeGreaterThan(50);
    expect(errors.filter((error) => !(error instanceof QueueFullError))).toEqual([]);
    expect(errors[0].message).toContain('queueTargetMs');
  });

  it('and shows no password when the pool is logged', async () => {
    const pool = ours.open();
    await pool.query('do 0');
    expect(inspect(pool, { depth: 10 })).not.toContain(server.options.password);
  });

  it('and names a misspelt one, in an object or a URL, but none that it reads', () => {
    const warned = warnings();
    const known = { connectionLimit: 2, maxIdle: 1, idleTimeout: 1, queueLimit: 1, waitForConnections: true };
    const open = (given) => ours.ending(ours.promises.createPool(given));
    open({ ...server.options, ...known, resetOnRelease: true, pool: {}, leasehold: {} });
    open(`${server.url}?${new URLSearchParams({ ...known, charset: 'utf8mb4' })}`);
    expect(warned).toEqual([]);
    const complaints = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => complaints.mockRestore());
    open({ ...server.options, leashold: {} });
    open(`${server.url}?queueLimt=1`);
    expect(warned).toEqual([
      'createPool: the option "leashold" is ignored: use leasehold.',
      'createPool: "queueLimt" in the URL is ignored: use queueLimit.',
    ]);
  });

  it('and shows resetOnRelease in its config', () => {
    const pools = [{ resetOnRelease: true }, {}].map(ours.openWithCallbacks);
    expect(pools.map(({ config }) => config.resetOnRelease)).toEqual([true, false]);
  });

  it('leasehold.queryTimeoutMs', async () => {
    await closeGate();
    useVirtualTime();
    const pool = ours.open({ leasehold: { queryTimeoutMs: 1000 } });
    await pool.query('do 0');
    const { error } = await runUntilSettled(pool.query(`select ${WAIT}`));
    vi.useRealTimers();
    expect(error.name).toBe('QueryTimeoutError');
  });
}
