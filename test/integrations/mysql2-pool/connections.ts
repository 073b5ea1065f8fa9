import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import mysql from 'mysql2';
import promised from 'mysql2/promise';
import { expect, vi } from 'vitest';
import { calledBack, closeGate, failureOf, idOf, onBoth, one, server, stored, summary } from './setup.js';
import { THOUSAND_ROWS, WAIT } from './setup.js';

const CLOSED = { message: 'Pool is closed.', code: undefined, fatal: undefined };
const counts = ({ pool }) =>
  [pool._allConnections, pool._freeConnections, pool._connectionQueue].map((list) => list.length);

export function connections() {
  onBoth(
    "of mysql2's classes",
    async ({ callbacks, promises, open }) => {
      const pool = open();
      const connection = await pool.getConnection();
      const seen = [
        pool instanceof promised.PromisePool && pool instanceof promises.PromisePool,
        pool.pool instanceof mysql.Pool && pool.pool instanceof callbacks.Pool,
        connection instanceof promised.PromisePoolConnection,
        connection.connection instanceof mysql.PoolConnection,
        connection.threadId === (await idOf(connection)),
        connection.format('?', [1]) + connection.escape(2) === '12',
      ];
      pool.releaseConnection(connection);
      return [seen, counts(pool)];
    },
    [Array(6).fill(true), [1, 1, 0]],
  );

  onBoth(
    'for a transaction, by callbacks or by promises',
    async ({ openWithCallbacks }) => {
      const pool = openWithCallbacks({ connectionLimit: 1 });
      const [error, connection] = await calledBack((done) => pool.getConnection(done));
      await calledBack((done) => connection.beginTransaction(done));
      await connection.promise().execute('insert into items values (?)', [1]);
      await calledBack((done) => connection.commit(done));
      await connection.promise().beginTransaction();
      await calledBack((done) => connection.query('insert into items values (2)', done));
      await connection.promise().rollback();
      connection.promise().release();
      const statement = await (await pool.promise().getConnection()).prepare('select n from items');
      return [error, (await statement.execute([]))[0]];
    },
    [null, [{ n: 1 }]],
  );

  onBoth(
    'that is one in both APIs, whichever is used first',
    async ({ openWithCallbacks }) => {
      const pool = openWithCallbacks({ connectionLimit: 1 });
      const [, first] = await calledBack((done) => pool.getConnection(done));
      const seen = [first.promise().connection === first];
      first.promise().connection.release();
      const second = await pool.promise().getConnection();
      seen.push(second.connection.promise().connection === second.connection);
      second.connection.promise().release();
      return [seen, counts({ pool })];
    },
    [
      [true, true],
      [1, 1, 0],
    ],
  );

  onBoth(
    'with its events, in its order',
    async ({ open }) => {
      const pool = open({ connectionLimit: 1 });
      const [heard, ids] = [[], new Set()];
      for (const event of ['connection', 'acquire', 'release'])
        pool.on(event, ({ threadId }) => (heard.push(event), ids.add(threadId)));
      pool.on('enqueue', () => heard.push('enqueue'));
      await Promise.all([pool.query('do 0'), pool.execute('do 0'), pool.query('do 0')]);
      const connection = await pool.getConnection();
      const waiting = pool.getConnection();
      const whileWaiting = counts(pool);
      connection.release();
      (await waiting).release();
      (await pool.getConnection()).destroy();
      return [heard.join(' '), ids.size, whileWaiting];
    },
    ['enqueue enqueue connection acquire release acquire enqueue release acquire', 1, [1, 0, 1]],
  );

  onBoth(
    'after the queries of its listeners',
    async ({ open }) => {
      const pool = open({ connectionLimit: 1 });
      pool.on('connection', (connection) => {
        connection.query('set @opened = 1, @borrows = 0, autocommit = 0');
        connection.config.queryFormat = (sql) => sql.replace(':seven', '7');
      });
      pool.on('acquire', (connection) => connection.query('set @borrows = @borrows + 1'));
      await pool.query('do 0');
      return one(pool, 'select concat(@opened, @borrows, @@autocommit + 0, :seven)');
    },
    '1207',
  );

  onBoth(
    'and takes a second release for none',
    async ({ open }) => {
      const pool = open();
      const connection = await pool.getConnection();
      connection.release();
      connection.release();
      connection.connection.release();
      return counts(pool);
    },
    [1, 1, 0],
    { needsRecent: true },
  );

  onBoth(
    'and finishes a query that was sent before the release',
    async ({ openWithCallbacks }) => {
      const gate = await closeGate();
      const pool = openWithCallbacks();
      const [, connection] = await calledBack((done) => pool.getConnection(done));
      const answered = calledBack((done) => connection.query(`insert into items select ${WAIT}`, done));
      connection.release();
      await gate.reached();
      await gate.open();
      return [(await answered)[0], await stored()];
    },
    [null, [2]],
  );

  onBoth(
    'whose stream can be read after a release at the end of its query',
    async ({ openWithCallbacks }) => {
      const [, connection] = await calledBack((done) => openWithCallbacks().getConnection(done));
      const query = connection.query(THOUSAND_ROWS);
      const stream = query.stream({ highWaterMark: 2000 });
      await once(
        query.on('end', () => connection.release()),
        'end',
      );
      return (await stream.toArray()).length;
    },
    1000,
  );

  onBoth(
    'that destroy() closes, and end() releases or closes',
    async ({ open }) => {
      const warned = vi.spyOn(console, 'warn').mockImplementation(() => {});
      const isKept = async (options, finish) => {
        const pool = open({ connectionLimit: 1, ...options });
        const connection = await pool.getConnection();
        const { threadId } = connection;
        await finish(connection);
        return threadId === (await idOf(pool));
      };
      const kept = [
        await isKept({}, (connection) => connection.destroy()),
        await isKept({}, (connection) => connection.end()),
        await isKept({}, (connection) => calledBack((done) => connection.connection.end(done))),
        await isKept({}, (connection) => connection[Symbol.asyncDispose]()),
        await isKept({ gracefulEnd: true }, (connection) => connection.end()),
      ];
      const warnings = warned.mock.calls.map(([text]) => text.slice(0, 18));
      warned.mockRestore();
      return [kept, warnings];
    },
    [[false, true, true, true, false], Array(2).fill('Calling conn.end()')],
    { needsRecent: true },
  );

  onBoth(
    'that report their loss as fatal',
    async ({ open }) => {
      const pool = open({ connectionLimit: 1 });
      const connection = await pool.getConnection();
      const failed = once(connection, 'error');
      await server.admin(`kill ${connection.threadId}`);
      const [lost] = await failed;
      const late = await failureOf(connection.query('do 0'));
      connection.release();
      return [lost.fatal, late.fatal, late.message.split('.')[0], await one(pool, 'select 7')];
    },
    [true, true, "Can't add new command when connection is in closed state", 7],
    { needsRecent: true },
  );

  onBoth(
    'and fails callers with the reason that it cannot connect',
    async ({ open }) => {
      const errors = [{ password: 'wrong' }, { socketPath: `${server.socketPath}.missing` }].map((options) =>
        failureOf(open({ allowPublicKeyRetrieval: true, ...options }).getConnection()),
      );
      return (await Promise.all(errors)).map(({ code, fatal }) => [code, fatal]);
    },
    [
      ['ER_ACCESS_DENIED_ERROR', undefined],
      ['ENOENT', true],
    ],
    { needsRecent: true },
  );

  onBoth(
    'until end(), which refuses waiters and newcomers, and lets a running query finish',
    async ({ open }) => {
      const gate = await closeGate();
      const pool = open({ connectionLimit: 1 });
      const running = pool.query(`insert into items select ${WAIT}`);
      await gate.reached();
      const waiting = failureOf(pool.query('do 0'));
      const ended = Promise.all([pool.end(), pool.end()]);
      const refused = [await waiting, await failureOf(pool.getConnection())];
      await gate.open();
      await Promise.all([running, ended]);
      return [refused.map(summary), await stored()];
    },
    [[CLOSED, CLOSED], [2]],
    { needsRecent: true },
  );

  onBoth(
    'and ends though one is never released',
    async ({ open }) => {
      const pool = open();
      const connection = await pool.getConnection();
      await connection.beginTransaction();
      await connection.query('insert into items values (1)');
      await pool.end();
      const threads = () =>
        server.admin('select 1 from information_schema.processlist where id = ?', [connection.threadId]);
      await expect.poll(threads, { timeout: 30_000 }).toEqual([]);
      return [(await failureOf(connection.commit())).fatal, await stored()];
    },
    [true, []],
    { needsRecent: true },
  );

  onBoth(
    'that the callback API gives back or closes in each of its ways',
    async ({ openWithCallbacks }) => {
      const pool = openWithCallbacks({ connectionLimit: 1, gracefulEnd: true });
      const isKept = async (finish) => {
        const [, connection] = await calledBack((done) => pool.getConnection(done));
        finish(connection);
        return connection.threadId === (await idOf(pool.promise()));
      };
      return [
        await isKept((connection) => pool.releaseConnection(connection)),
        await isKept((connection) => connection[Symbol.dispose]()),
        await isKept((connection) => connection.destroy()),
        await isKept((connection) => connection.end()),
      ];
    },
    [true, true, false, false],
    { needsRecent: true },
  );

  onBoth(
    'and tells of no release of one that was lost',
    async ({ open }) => {
      const heard = [];
      const pool = open().on('release', () => heard.push('release'));
      const connection = await pool.getConnection();
      await Promise.all([once(connection, 'error'), server.admin(`kill ${connection.threadId}`)]);
      connection.release();
      return heard;
    },
    [],
  );

  onBoth(
    "in the caller's own kind of promise, and through a getConnection that was replaced",
    async ({ openWithCallbacks }) => {
      class Own extends Promise {}
      const pool = openWithCallbacks();
      const calls = [
        pool.promise(Own).query('do 0'),
        pool.promise(Own).execute('do 0'),
        pool.promise(Own).getConnection(),
      ];
      const [, , connection] = await Promise.all(calls);
      connection.release();
      const getConnection = vi.spyOn(pool, 'getConnection');
      (await pool.promise().getConnection()).release();
      return [
        calls.map((call) => call instanceof Own),
        connection.Promise === Own,
        getConnection.mock.calls.length,
      ];
    },
    [[true, true, true], true, 1],
  );

  onBoth(
    'and tells a tracer of each borrow, and from where',
    async ({ open }) => {
      const seen = [];
      const note = ({ database, serverAddress, serverPort }) =>
        seen.push([
          database,
          serverAddress === server.socketPath ? 'socket' : serverAddress,
          serverPort === server.port,
        ]);
      subscribe('tracing:mysql2:pool:connect:start', note);
      for (const options of [{}, { socketPath: server.socketPath, database: undefined }])
        await open(options).query('do 0');
      unsubscribe('tracing:mysql2:pool:connect:start', note);
      return seen;
    },
    [
      ['app', '127.0.0.1', true],
      ['', 'socket', false],
    ],
    { needsRecent: true },
  );
}
