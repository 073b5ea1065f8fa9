import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { pipeline } from 'node:stream';
import { createServer } from 'node:tls';
import { describe, expect, it, onTestFinished } from 'vitest';
import { CommandTable } from '../../../src/adapters/redis/command-table.js';
import { blockingMsOf } from '../../../src/adapters/redis/commands.js';
import { redisAdapter } from '../../../src/adapters/redis/index.js';
import { makeCertificates } from '../../support/certificates.js';
import { findBinary, hasServer } from '../../support/programs.js';
import { redis } from '../databases/redis.js';
import { CAN_SEE_KEEPALIVE, secondsToProbe } from '../keepalive.js';
import { borrow, eventually, failureOf, poolOf, proxyTo, TIMED_OUT, useDatabase } from '../support.js';

const { idOf } = redis;
const LIMIT = { queryTimeoutMs: 200 };

it.each([
  ['blpop a b 1.5', 1500],
  ['BRPOPLPUSH a b 0', Infinity],
  ['BLMPOP 2 1 a LEFT COUNT 9', 2000],
  ['XREAD COUNT 1 block 300 STREAMS a $', 300],
  ['XREAD STREAMS BLOCK 0', 0],
  ['XREADGROUP GROUP block streams BLOCK 0 STREAMS a >', Infinity],
  ['BZMOVE a b MIN 2 COUNT 5', 2000],
  ['BLMOVEM a b LEFT RIGHT 3 COUNT 5 BULK', 3000],
  ['TS.READ block 0 BLOCK 70 1', 70],
  ['WAIT 1 50', 50],
  ['BZMPOP 2 1 a MIN', 2000],
  ['XREAD COUNT 1', 0],
  ['BLPOP a -1', 0],
  ['BLPOP a never', 0],
  ['GET a', 0],
])('%s blocks for %d ms', (line, ms) => expect(blockingMsOf(line.split(' '))).toBe(ms));

it('gives a command that the server flags as blocking, and whose time it cannot find, no limit', async () => {
  const table = new CommandTable();
  await table.learn({ sendCommand: async () => [['bnew', -3, ['write', 'blocking']]] });
  expect([blockingMsOf(['bNew', 'a', '1'], table), blockingMsOf(['bNew', 'a', '1'])]).toEqual([Infinity, 0]);
});

describe.runIf(hasServer('redis-server'))('redisAdapter', () => {
  const server = useDatabase(redis);

  describe('queryTimeoutMs', () => {
    it.each([
      ['a command', (db) => db.set('a', '1')],
      ['multi()', (db) => db.multi().set('a', '1').exec()],
    ])('rejects %s, and keeps a connection that then answers', async (_, write) => {
      await borrow(poolOf(server.adapter(), LIMIT), async (db) => {
        const id = await idOf(db);
        await server.admin('CLIENT', 'PAUSE', 30_000, 'WRITE');
        const error = await failureOf(() => write(db));
        await server.admin('CLIENT', 'UNPAUSE');
        expect(error).toMatchObject(TIMED_OUT);
        expect(await idOf(db)).toBe(id);
      });
    });

    it('adds to the time that a command blocks for, and spares those behind it', async () => {
      await borrow(poolOf(server.adapter(LIMIT)), async (db) => {
        const replies = Promise.all([db.blPop('jobs', 0), db.blPop('nothing', 0.3), db.echo('behind')]);
        await new Promise((resolve) => setTimeout(resolve, 300));
        await server.admin('LPUSH', 'jobs', 'a');
        expect(await replies).toEqual([{ key: 'jobs', element: 'a' }, null, 'behind']);
      });
    });

    it.each([
      ['a command', (db) => db.get('a')],
      ['a blocking command', (db) => db.blPop('jobs', 0.1)],
    ])('closes a connection that stays silent after %s, though it is still held', async (_, ask) => {
      const proxy = await proxyTo(server.port);
      const pool = poolOf(redisAdapter(proxy.reroute(server.url)), LIMIT);
      const { connection } = await pool.checkout();
      proxy.silence();
      await expect(ask(connection)).rejects.toMatchObject(TIMED_OUT);
      expect(await borrow(pool, (db) => db.echo('next'))).toBe('next');
    });
  });

  describe.runIf(CAN_SEE_KEEPALIVE)('TCP keepalive', () => {
    /** The port of a proxy that ends TLS, and the options that trust it. */
    async function behindTls() {
      const { file, remove } = makeCertificates();
      const [key, cert, ca] = ['server.key', 'server.crt', 'ca.crt'].map((name) => readFileSync(file(name)));
      remove();
      const front = createServer({ key, cert }, (socket) =>
        pipeline(socket, connect(server.port, '127.0.0.1'), socket, () => {}),
      );
      await once(front.listen(0, '127.0.0.1'), 'listening');
      onTestFinished(() => void front.close());
      const { port } = front.address();
      return { port, url: `rediss://app:app-secret@127.0.0.1:${port}`, ca };
    }

    it('probes a silent socket within a minute', async () => {
      const proxy = await proxyTo(server.port);
      await poolOf(redisAdapter(proxy.reroute(server.url))).ready();
      await eventually(() => expect(secondsToProbe(proxy.port)[0]).toBeLessThanOrEqual(60));
    });

    it.runIf(findBinary('openssl')).each([
      ['within a minute', {}, (seconds) => seconds > 10 && seconds <= 60],
      ['when the user says', { keepAliveInitialDelay: 300_000 }, (seconds) => seconds > 200],
      ['never if the user says so', { keepAlive: false }, (seconds) => seconds === undefined],
    ])('probes under TLS %s', async (_, options, isRight) => {
      const { port, url, ca } = await behindTls();
      const pool = poolOf(redisAdapter({ url, socket: { tls: true, ca, ...options } }));
      await borrow(pool, async (db) => {
        const twin = await db.duplicate().connect();
        expect(await idOf(twin)).not.toBe(await idOf(db));
        twin.destroy();
      });
      await eventually(() => expect(secondsToProbe(port).map(isRight)).toEqual([true]));
    });
  });
});
