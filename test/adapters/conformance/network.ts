import { execFile } from 'node:child_process';
import { networkInterfaces } from 'node:os';
import { fileURLToPath } from 'node:url';
import { inspect, promisify } from 'node:util';
import { describe, expect, it, onTestFinished } from 'vitest';
import { borrow, eventually, failureOf, poolOf, proxyTo } from '../support.js';

const HAS_IPV6 = Object.values(networkInterfaces()).some((list) =>
  list.some((each) => each.address === '::1'),
);

const withLogin = (url, username, password) =>
  Object.assign(new URL(url), { username, password: encodeURIComponent(password) }).href;

/** What every adapter with a server does. */
export function network(kind, server) {
  const { add, idOf, userOf, makeAdapter } = kind;

  describe('on the wire', () => {
    it('sends nothing for a clean checkin', async () => {
      const proxy = await proxyTo(server.port);
      const pool = poolOf(makeAdapter(proxy.reroute(server.url)), { verifyAfterMs: 60_000 });
      const bytesFor = async (leases) => {
        const before = proxy.bytesSent();
        await leases();
        return proxy.bytesSent() - before;
      };
      await borrow(pool, idOf);
      const inOneLease = await bytesFor(() => borrow(pool, async (db) => [await idOf(db), await idOf(db)]));
      expect(await bytesFor(async () => [await borrow(pool, idOf), await borrow(pool, idOf)])).toBe(
        inOneLease,
      );
    });

    it('lets a short query left in flight finish', async () => {
      const pool = poolOf(server.adapter());
      await borrow(pool, (db) => void add(db, 'unawaited'));
      expect(await borrow(pool, kind.read)).toEqual(['unawaited']);
    });

    it('ends a long query left running on the server, and serves the next waiter', async () => {
      const pool = poolOf(server.adapter());
      const lease = await pool.checkout();
      const abandoned = failureOf(() => kind.runSlowly(lease.connection));
      await eventually(async () => expect(await server.slowQueries()).toHaveLength(1));
      const next = borrow(pool, (db) => add(db, 'next'));
      lease.release();
      await next;
      expect(await abandoned).toBeInstanceOf(Error);
      await eventually(async () => expect(await server.slowQueries()).toEqual([]));
    });

    it('retires a connection that is killed during a query', async () => {
      const pool = poolOf(server.adapter());
      const killed = failureOf(() => borrow(pool, kind.runSlowly));
      await eventually(async () => expect(await server.slowQueries()).toHaveLength(1));
      const [id] = await server.slowQueries();
      await server.kill(id);
      expect(await killed).toBeInstanceOf(Error);
      expect(await borrow(pool, idOf)).not.toBe(id);
    });

    it("lets the borrower's own listener hear that its connection was lost", async () => {
      const pool = poolOf(server.adapter());
      const { connection } = await pool.checkout();
      const heard = new Promise((resolve) => connection.on('error', resolve));
      await server.kill(await idOf(connection));
      expect(await heard).toBeInstanceOf(Error);
      await eventually(() => expect(pool.stat().connections).toBe(0));
    });

    it('retires a connection whose server has been demoted', async () => {
      const pool = poolOf(server.adapter());
      const id = await borrow(pool, idOf);
      await server.setDemoted(true);
      onTestFinished(() => server.setDemoted(false));
      await expect(borrow(pool, (db) => add(db, 'a'))).rejects.toThrow(/read.only/i);
      expect(await borrow(pool, idOf)).not.toBe(id);
    });

    it('leaves no connection on the server once closed', async () => {
      const pool = poolOf(server.adapter(), { size: 3, minSize: 3 });
      await pool.ready();
      await pool.close();
      await eventually(async () => expect(await server.connectionIds()).toEqual([]));
    });

    it('lets the process exit while the pool is idle', async () => {
      const script = fileURLToPath(new URL('idle-process.ts', import.meta.url));
      const args = ['--import', 'tsx', script, ...kind.entry, server.url];
      const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 50_000 });
      expect(stdout).toBe('idle: 1\n');
    });
  });

  describe('logging in', () => {
    it('takes a password that had to be encoded', async () => {
      await server.addUser('odd', 'p@ss/w:rd%#?');
      const pool = poolOf(makeAdapter(withLogin(server.url, 'odd', 'p@ss/w:rd%#?')));
      expect(await borrow(pool, userOf)).toBe('odd');
    });

    it('takes the URL of a Unix socket', async () => {
      expect(await borrow(poolOf(makeAdapter(server.socketUrl)), userOf)).toBe('app');
    });

    it.runIf(HAS_IPV6)('takes an IPv6 address', async () => {
      const proxy = await proxyTo(server.port, { host: '::1' });
      expect(await borrow(poolOf(makeAdapter(proxy.reroute(server.url))), userOf)).toBe('app');
    });

    it('asks for credentials at each connect, and may be given another user', async () => {
      await server.addUser('rotated', 'new-secret');
      const urls = [server.url, withLogin(server.url, 'rotated', 'new-secret')];
      const pool = poolOf(makeAdapter(async () => urls.shift()));
      expect(await borrow(pool, userOf)).toBe('app');
      await pool.recycle();
      expect(await borrow(pool, userOf)).toBe('rotated');
    });

    it.each([
      ['a wrong password', () => withLogin(server.url, 'app', 'wrong-secret')],
      ['a missing database', () => server.missingDatabaseUrl],
      ['an invalid URL', () => server.url.replace('127.0.0.1', '[')],
    ])('gives up at once on %s, and shows no password', async (_, badUrl) => {
      let url = server.url;
      const adapter = makeAdapter(() => url);
      const pool = poolOf(adapter);
      // A pool that has never connected gives up on any error.
      await pool.ready();
      await pool.disconnect();
      url = badUrl();
      const error = await failureOf(() => pool.checkout());
      expect(error.name).not.toBe('ConnectionTimeoutError');
      expect(adapter.isPermanent(error)).toBe(true);
      expect(inspect([error, pool], { depth: 10, showHidden: true })).not.toContain('-secret');
    });

    it('refuses a source that is no URL, and says what it needs', () => {
      expect(() => makeAdapter(5432)).toThrow(/must be a URL/);
    });
  });
}
