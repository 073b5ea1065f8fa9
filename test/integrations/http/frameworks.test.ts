import { connect } from 'node:net';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { pgAdapter } from '../../../src/adapters/pg/index.js';
import { createPool, createRegistry, LeaseEndedError, OwnerEndedError } from '../../../src/index.js';
import { Pool, routingPool } from '../../../src/integrations/pg-pool/index.js';
import { deferred, fakeServer, never, watch } from '../../support/fake-server.js';
import { startPostgres } from '../../support/postgres.js';
import { FRAMEWORKS, listen } from './servers.js';

let postgres;
beforeAll(async () => {
  postgres = await startPostgres();
  await postgres.query('create table notes (text text)');
});
afterAll(() => postgres?.stop());

const eventually = (read) => expect.poll(read, { timeout: 20_000, interval: 5 });
const saved = async (text) => (await postgres.query('select from notes where text = $1', [text])).length;
const PATIENT = { graceMs: 600_000 };

describe.each(FRAMEWORKS)('$name', (framework) => {
  async function serve(handle, options = PATIENT) {
    const adapter = pgAdapter(postgres.url);
    const pool = createPool({ adapter, size: 2, checkoutTimeoutMs: 30_000, verifyAfterMs: Infinity });
    const leaks = [];
    pool.on('leak', (leak) => leaks.push(leak));
    onTestFinished(() => pool.close({ timeoutMs: 0 }));
    const server = await framework.create((request) => handle(pool, request), options);
    const busy = () => pool.stat().busy;
    return { pool, leaks, busy, ...(await listen(server, framework)) };
  }

  test('each request on one socket is a new owner, whose connection goes back with the response', async () => {
    const views = [];
    const { send, busy, sockets, leaks } = await serve(async (pool) => {
      const inherited = pool.hasActiveConnection();
      views.push(await pool.connection());
      return `${inherited} ${views.at(-1) === (await pool.connection())}`;
    });
    for (let count = 0; count < 5; count++) expect((await send().response).text).toBe('false true');
    await eventually(busy).toBe(0);
    expect([new Set(views).size, sockets.length, leaks]).toEqual([5, 1, []]);
    await expect(views[4].query('select 1')).rejects.toThrow(LeaseEndedError);
  });

  test('the owner is still current after a body of many packets has been parsed', async () => {
    const { send } = await serve(async (pool, { body }) => {
      const { rows } = await (await pool.connection()).query('select length($1)', [body.text]);
      return `${rows[0].length}`;
    });
    const response = await send('/', { text: 'x'.repeat(500_000) }).response;
    expect(response).toEqual({ status: 200, text: '500000' });
  });

  test('after a throw, all that the request held goes back, rolled back', async () => {
    const { pool, send, busy, leaks } = await serve(async (pool) => {
      await pool.checkout();
      await (await pool.connection()).query("begin; insert into notes values ('thrown')");
      throw new Error('boom');
    });
    expect((await send().response).status).toBe(500);
    await eventually(busy).toBe(0);
    expect(leaks).toMatchObject([{ owner: 'GET /', reason: 'owner-ended' }]);
    for (const lease of [await pool.checkout(), await pool.checkout()])
      await lease.connection.query('commit');
    expect(await saved('thrown')).toBe(0);
  });

  test('a streamed response keeps its owner until its last piece', async () => {
    const more = deferred();
    const { send, busy } = await serve(async function* (pool) {
      const db = await pool.connection();
      yield 'first';
      await more.promise;
      for (const piece of [1, 2, 3]) yield `${(await db.query(`select ${piece} as n`)).rows[0].n}`;
      yield ` ${db === (await pool.connection())}`;
    });
    const { begun, response } = send();
    await begun;
    await eventually(busy).toBe(1);
    more.resolve();
    expect((await response).text).toBe('first123 true');
    await eventually(busy).toBe(0);
  });

  test('a hang-up in the middle of a stream gives the connection back, and is no leak', async () => {
    const stalls = async function* (pool) {
      await pool.connection();
      yield 'first';
      await never();
    };
    const { send, busy, leaks } = await serve(stalls, { graceMs: 10 });
    const { begun, hangUp } = send();
    await begun;
    await eventually(busy).toBe(1);
    hangUp();
    await eventually(busy).toBe(0);
    expect(leaks).toEqual([]);
  });

  test("a hang-up rejects the request's waiting checkouts, of every kind", async () => {
    let waits;
    const { pool, send } = await serve((pool) => {
      waits = [pool.checkout(), pool.withConnection(() => {}), pool.connection()].map(watch);
      return never();
    });
    await Promise.all([pool.checkout(), pool.checkout()]);
    const { hangUp } = send();
    await eventually(() => pool.stat().waiting).toBe(3);
    hangUp();
    await eventually(() => waits.map(({ error }) => error instanceof OwnerEndedError)).not.toContain(false);
    expect(waits[0].error.message).toMatch(/"GET \/".*client hung up/);
    expect(pool.stat()).toMatchObject({ waiting: 0, busy: 2 });
  });

  test('a transaction outlives a hang-up and the end of its owner, and commits', async () => {
    const [started, resume] = [deferred(), deferred()];
    const text = `block ${framework.name}`;
    const handle = async (pool) => {
      await pool.connection();
      await pool.checkout();
      await pool.transaction(async (db) => {
        await db.query('insert into notes values ($1)', [text]);
        started.resolve();
        await resume.promise;
        await pool.proxy().query('insert into notes values ($1)', [text]);
      });
      return never();
    };
    const { send, busy, leaks } = await serve(handle, { graceMs: 0, busyGraceMs: 0 });
    const { hangUp } = send();
    await started.promise;
    hangUp();
    await eventually(() => leaks.length).toBe(1);
    resume.resolve();
    await eventually(busy).toBe(0);
    expect(await saved(text)).toBe(2);
  });

  test("a hang-up on a busy pool spares a running transaction's wait for a second pool, and its hook", async () => {
    const text = `spared ${framework.name}`;
    const second = createPool({ adapter: fakeServer().adapter, size: 1, checkoutTimeoutMs: 30_000 });
    onTestFinished(() => second.close({ timeoutMs: 0 }));
    const lease = await second.checkout();
    let idleWait;
    const { send } = await serve((pool) => {
      idleWait = watch(second.checkout());
      return pool.transaction(async (db) => {
        await db.query('insert into notes values ($1)', [text]);
        await second.withConnection(() => {});
        pool.afterCommit(() =>
          pool.withConnection((db) => db.query('insert into notes values ($1)', [text])),
        );
        return 'too late';
      });
    });
    const { hangUp } = send();
    await eventually(() => second.stat().waiting).toBe(2);
    hangUp();
    await eventually(() => idleWait.error).toBeInstanceOf(OwnerEndedError);
    lease.release();
    await eventually(() => saved(text)).toBe(2);
  });

  test('a transaction begun by hand outlives a hang-up, and goes back as soon as the handler answers', async () => {
    const text = `by hand ${framework.name}`;
    const { pool, send, busy, leaks } = await serve(async (pool) => {
      const db = await pool.connection();
      await db.query('begin');
      // Only the hang-up ends this wait.
      await pool.checkout().catch(() => {});
      await db.query('insert into notes values ($1)', [text]);
      await db.query('commit');
      return 'too late';
    });
    const lease = await pool.checkout();
    const { hangUp } = send();
    await eventually(() => pool.stat()).toMatchObject({ busy: 2, waiting: 1 });
    hangUp();
    await eventually(busy).toBe(1);
    lease.release();
    expect([await saved(text), leaks]).toEqual([1, []]);
  });

  test('a handler that never answers loses its sticky connection, though the client waits on', async () => {
    const { pool, send, busy, leaks } = await serve((pool) => pool.connection().then(never), {
      timeoutMs: 200,
    });
    await pool.ready();
    send();
    await eventually(() => leaks).toMatchObject([{ owner: 'GET /' }]);
    await eventually(busy).toBe(0);
  });

  test('a timeout names the request that holds the connection, without its query', async () => {
    const { pool, send, busy } = await serve((pool) => pool.connection().then(never));
    await pool.checkout();
    send('/users/7?token=hunter2');
    await eventually(busy).toBe(2);
    const { message } = await pool.checkout({ timeoutMs: 1 }).catch((error) => error);
    expect(message).toContain(framework.name.startsWith('Fastify') ? '"GET /users/:id"' : '"GET /users/7"');
    expect(message).not.toContain('hunter2');
  });

  test("a routing pool follows the request's role, and its leases carry the request's name", async () => {
    const registry = createRegistry();
    onTestFinished(() => registry.close({ timeoutMs: 0 }));
    for (const role of ['writing', 'reading'])
      registry.establish(new Pool({ connectionString: postgres.url, application_name: role }), { role });
    const pool = routingPool(registry);
    const text = `routed ${framework.name}`;
    async function handle() {
      const client = await pool.connect();
      const { rows } = await client.query('show application_name');
      const { owner } = pool.leasehold.connections().find(({ state }) => state === 'leased');
      const wrote = await client.query('insert into notes values ($1)', [text]).catch((error) => error);
      client.release();
      return `${rows[0].application_name} ${owner} ${wrote.name ?? 'wrote'}`;
    }
    const { send } = await listen(
      await framework.create(handle, { readFromReplica: { registry, delayMs: 600_000 } }),
      framework,
    );
    const answer = async (...request) => (await send('/', ...request).response).text;
    expect([await answer(), await answer({})]).toEqual([
      'reading GET / ReadOnlyError',
      'writing POST / wrote',
    ]);
    expect(await answer(undefined, { cookie: `leasehold_wrote_at=${Date.now()}` })).toBe(
      'writing GET / ReadOnlyError',
    );
    expect(await saved(text)).toBe(1);
  });

  function pipelined(port, count) {
    const socket = connect(port, '127.0.0.1').on('error', () => {});
    onTestFinished(() => void socket.destroy());
    const ids = Array.from({ length: count }, (_, id) => id);
    socket.write(ids.map((id) => `GET /users/${id} HTTP/1.1\r\nHost: localhost\r\n\r\n`).join(''));
    return socket;
  }

  if (framework.isHttp2) return;
  test('pipelined requests hold no connection while their responses wait for the first', async () => {
    const othersDone = deferred();
    const views = new Set();
    const { port, busy } = await serve(async (pool, { path }) => {
      if (path === '/users/0') await othersDone.promise;
      if (views.add(await pool.connection()).size === 14) othersDone.resolve();
      return `<${path.slice(7)}>`;
    });
    let text = '';
    pipelined(port, 15).on('data', (chunk) => (text += chunk));
    await eventually(() => text.match(/<\d+>/g)).toEqual(Array.from({ length: 15 }, (_, id) => `<${id}>`));
    await eventually(busy).toBe(0);
  });

  if (!framework.seesSocket) return;
  test('a hang-up reaches every pipelined request', async () => {
    const { pool, port } = await serve((pool) => pool.connection().then(never), { graceMs: 10 });
    const socket = pipelined(port, 15);
    await eventually(() => pool.stat()).toMatchObject({ busy: 2, waiting: 13 });
    socket.destroy();
    await eventually(() => pool.stat()).toMatchObject({ busy: 0, waiting: 0 });
  });
});
