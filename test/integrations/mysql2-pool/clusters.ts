import { AsyncResource } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { expect, it, onTestFinished, vi } from 'vitest';
import { startTcpProxy } from '../../support/tcp-proxy.js';
import { calledBack, failureOf, onBoth, one, ours, server, stored, summary } from './setup.js';

const on = (database, more?) => ({ ...server.options, database, ...more });
const databaseOf = (db) => one(db, 'select database()');

function clusterOf({ promises, ending }, nodes, options?) {
  const cluster = ending(promises.createPoolCluster(options));
  for (const [id, node] of Object.entries(nodes)) cluster.add(id, node);
  return cluster;
}

export function clusters() {
  onBoth(
    "picks a node by mysql2's patterns and selectors",
    async (side) => {
      const cluster = clusterOf(side, { MASTER: server.url, SLAVE1: on('app'), SLAVE2: on('other') });
      cluster.add(on('other', { rowsAsArray: true }));
      cluster.add('MASTER', on('other'));
      const seen = [];
      for (const selector of ['RR', 'RR', 'RR', 'ORDER', 'ORDER'])
        seen.push(await databaseOf(cluster.of('SLAVE*', selector)));
      for (const connection of [
        await cluster.getConnection('MASTER'),
        await cluster.of('SLAVE2').getConnection(),
      ]) {
        seen.push(connection.connection._clusterId, connection.escape(await databaseOf(connection)));
        connection.release();
      }
      cluster.remove('SLAVE*');
      return [
        seen.join(' '),
        (await cluster.of('CLUSTER::*').query('select 1'))[0],
        (await cluster.of('MASTER').execute('select ? + 0 as n', [2]))[0],
        summary(await failureOf(cluster.getConnection('SLAVE*'))),
      ];
    },
    [
      "app other app app app MASTER 'app' SLAVE2 'other'",
      [[1]],
      [{ n: 2 }],
      { message: 'Pool does Not exist.', code: 'POOL_NOEXIST', fatal: undefined },
    ],
    { needsRecent: true },
  );

  onBoth(
    'has the callback API',
    async ({ callbacks }) => {
      const cluster = callbacks.createPoolCluster();
      cluster.add('a', on('app'));
      const [, connection] = await calledBack((done) => cluster.getConnection(done));
      connection.release();
      const seen = [
        cluster instanceof callbacks.PoolCluster,
        (await calledBack((done) => cluster.of('*').query('select ? as n', [1], done)))[1],
        await cluster.of('*').query('select 2 as n').stream().toArray(),
      ];
      await calledBack((done) => cluster.end(done));
      return seen;
    },
    [true, [{ n: 1 }], [{ n: 2 }]],
  );

  onBoth(
    'goes on to the next node at once when one that it has used is gone',
    async (side) => {
      const proxy = await startTcpProxy(server.port);
      const nodes = { near: on('app', { port: proxy.port }), far: on('other') };
      const cluster = clusterOf(side, nodes, { removeNodeErrorCount: 2, defaultSelector: 'ORDER' });
      const heard = [];
      cluster.on('warn', ({ code }) => heard.push(code)).on('remove', (id) => heard.push(id));
      const first = await cluster.getConnection();
      first.destroy();
      await proxy.stop();
      return [await databaseOf(cluster.of('*')), heard];
    },
    ['other', ['ECONNREFUSED', 'near', 'ECONNREFUSED']],
  );

  onBoth(
    'tells of a node that goes offline, and comes back',
    async (side) => {
      const cluster = clusterOf(
        side,
        { only: on('later') },
        { removeNodeErrorCount: 1, restoreNodeTimeout: 1, canRetry: false },
      );
      const heard = [];
      for (const event of ['offline', 'online']) cluster.on(event, (id) => heard.push(`${id} ${event}`));
      await failureOf(cluster.getConnection());
      await server.admin('create database later; grant all on later.* to app');
      await expect.poll(() => databaseOf(cluster.of('*')).catch(() => {})).toBe('later');
      await server.admin('drop database later');
      return heard;
    },
    ['only offline', 'only online'],
    { needsRecent: true },
  );

  it('does not take a timeout behind borrowers for a failure of the node', async () => {
    const cluster = clusterOf(ours, { only: on('app', { connectionLimit: 1 }) }, { removeNodeErrorCount: 1 });
    const holder = await cluster.getConnection();
    cluster.poolOf('only').leasehold.checkoutTimeoutMs = 10;
    const error = await failureOf(cluster.getConnection());
    holder.release();
    expect([error.code, error.details.pool]).toEqual(['LEASEHOLD_CONNECTION_TIMEOUT', 'only']);
    cluster.poolOf('only').leasehold.checkoutTimeoutMs = Infinity;
    expect(await databaseOf(cluster.of('only'))).toBe('app');
  });

  it("does not take a refusal of Leasehold's own for one either, and names no node if it has none", async () => {
    const cluster = clusterOf(ours, { only: on('app') }, { removeNodeErrorCount: 1 });
    let borrowLate;
    const work = () => ((borrowLate = AsyncResource.bind(() => cluster.getConnection())), JSON.parse('{'));
    await failureOf(cluster.poolOf('only').transaction(work));
    expect((await failureOf(borrowLate())).code).toMatch(/^LEASEHOLD_/);
    expect(await databaseOf(cluster.of('only'))).toBe('app');
    expect(() => clusterOf(ours, {}).poolOf('constructor')).toThrow(
      'no node "constructor". Its nodes are: none.',
    );
  });

  it('counts a refused connect against a node, though that has other connections', async () => {
    await server.addUser('single', 'secret');
    await server.admin('alter user single with max_user_connections 1');
    const nodes = { only: on('app', { user: 'single', password: 'secret' }) };
    const cluster = clusterOf(ours, nodes, { removeNodeErrorCount: 1, canRetry: false });
    const heard = [];
    cluster.on('remove', (id) => heard.push(id));
    const holder = await cluster.getConnection();
    expect([(await failureOf(cluster.getConnection())).errno, heard]).toEqual([1226, ['only']]);
    holder.release();
  });

  it("keeps a node's borrowers apart", async () => {
    const cluster = clusterOf(ours, { only: on('app', { connectionLimit: 1 }) });
    const connection = await cluster.getConnection();
    await connection.beginTransaction();
    await connection.query('insert into items values (1)');
    connection.release();
    await cluster.of('*').query('commit');
    expect(await stored()).toEqual([]);
    await expect(cluster.of('*').query('begin')).rejects.toThrow('left a transaction open');
    expect(() => cluster.poolOf('missing')).toThrow('Its nodes are: only.');
  });

  it('counts a timeout against a node that it has never reached', async () => {
    const proxy = await startTcpProxy(server.port);
    proxy.stopAnswering();
    const nodes = {
      near: on('app', { port: proxy.port, leasehold: { checkoutTimeoutMs: 10 } }),
      far: on('other'),
    };
    const cluster = clusterOf(ours, nodes, { removeNodeErrorCount: 1, defaultSelector: 'ORDER' });
    onTestFinished(proxy.stop);
    expect(() => cluster.poolOf('missing')).toThrow('Its nodes are: near, far.');
    expect(await databaseOf(cluster.of('*'))).toBe('other');
    expect(() => cluster.poolOf('near')).toThrow('Its nodes are: far.');
  });

  onBoth(
    'goes on to the next node when one is full and has no queue',
    async (side) => {
      const nodes = { near: on('app', { connectionLimit: 1, waitForConnections: false }), far: on('other') };
      const cluster = clusterOf(side, nodes, { removeNodeErrorCount: 2 });
      const holder = await cluster.getConnection('near');
      return databaseOf(cluster.of('*')).finally(() => holder.release());
    },
    'other',
  );

  it('still tries the next node after a timeout that it did not retry', async () => {
    const cluster = clusterOf(ours, { broken: on('missing'), sound: on('app', { connectionLimit: 1 }) });
    const holder = await cluster.getConnection('sound');
    const { leasehold } = cluster.poolOf('sound');
    leasehold.checkoutTimeoutMs = 1;
    await failureOf(cluster.getConnection('sound'));
    leasehold.checkoutTimeoutMs = Infinity;
    holder.release();
    expect(await databaseOf(cluster.of('*'))).toBe('app');
  });

  onBoth(
    "keeps a namespace's query that was replaced",
    async (side) => {
      const cluster = clusterOf(side, { only: on('app') });
      const query = vi.spyOn(cluster.of('only').poolNamespace, 'query');
      return [await databaseOf(cluster.of('only')), query.mock.calls.length];
    },
    ['app', 1],
  );

  it("lends a namespace's borrower the one promise API of its connection", async () => {
    const connection = await clusterOf(ours, { only: on('app') })
      .of('only')
      .getConnection();
    const isSame = connection.connection.promise() === connection;
    connection.release();
    expect(isSame).toBe(true);
  });

  onBoth(
    "reads a file by the node's infileStreamFactory, unless the query has its own",
    async (side) => {
      const [{ was }] = await server.admin('select @@local_infile as was');
      await server.admin('set global local_infile = 1');
      onTestFinished(() => server.admin('set global local_infile = ?', [was]));
      const file = (text) => ({ infileStreamFactory: () => Readable.from([Buffer.from(text)]) });
      const namespace = clusterOf(side, { only: on('app', file('1\n')) }).of('only');
      const sql = `load data local infile 'numbers' into table items`;
      await namespace.query(sql);
      await namespace.query({ sql, ...file('2\n') });
      return stored();
    },
    [1, 2],
    { needsRecent: true },
  );
}
