// The recipes that need nothing but a server.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import { connect, createServer } from 'node:net';
import path from 'node:path';
import { test } from 'node:test';
import { load, newDatabase, rowsIn, sessionsIn, until } from './setup.js';

const trust = (name) => fs.cpSync(path.join(process.env.CERTIFICATES, name), 'ca.crt');

/** Stands between a pool and its server, and keeps the pool's sockets. */
async function startRelay(t, url) {
  const { hostname, port } = new URL(url);
  const sockets = [];
  const relay = createServer((socket) => {
    const onward = connect(port, hostname);
    sockets.push(socket.on('error', () => {}).on('close', () => onward.destroy()));
    socket.pipe(onward).pipe(socket);
  });
  await once(relay.listen(0, hostname), 'listening');
  t.after(() => (relay.close(), sockets.forEach((socket) => socket.destroy())));
  return { sockets, url: url.replace(`:${port}/`, `:${relay.address().port}/`) };
}

test('TLS', async () => {
  const url = await newDatabase('tls');
  const isEncrypted = async (file, DATABASE_URL) => {
    const { pool } = await load(file, { DATABASE_URL });
    const asked = pool.query('select ssl from pg_stat_ssl where pid = pg_backend_pid()');
    return (await asked.finally(() => pool.end())).rows[0].ssl;
  };
  const URL_ALONE = `${url}?sslmode=verify-full&sslrootcert=ca.crt`;
  trust('ca.crt');
  assert.deepEqual(
    [await isEncrypted('db', url), await isEncrypted('tls', url), await isEncrypted('db', URL_ALONE)],
    [false, true, true],
  );
  await assert.rejects(isEncrypted('tls', `${url}?sslmode=verify-full`), /certificate/);
  trust('stranger.crt');
  await assert.rejects(isEncrypted('tls', url), /certificate/);
  await assert.rejects(isEncrypted('db', URL_ALONE), /certificate/);
});

test('sizing', async () => {
  const DATABASE_URL = await newDatabase('sizing');
  const { pool } = await load('sized', { DATABASE_URL });
  const clients = await Promise.all(Array.from({ length: 8 }, () => pool.connect()));
  const refusals = Array.from({ length: 101 }, () => pool.query('select 1').catch(({ name }) => name));
  assert.deepEqual(await Promise.all(refusals), [
    ...Array(100).fill('ConnectionTimeoutError'),
    'QueueFullError',
  ]);
  assert.equal((await sessionsIn(DATABASE_URL)).length, clients.length);

  await pool.leasehold.close({ timeoutMs: 10 });
  await until(async () => (await sessionsIn(DATABASE_URL)).length === 0);
});

test('serverless', async (t) => {
  const url = await newDatabase('serverless');
  const network = await startRelay(t, url);
  const { handler } = await load('handler', { DATABASE_URL: network.url });
  await handler();
  await handler();
  assert.equal(network.sockets.length, 1);

  // A frozen process wakes to a later date, and nobody has told it that its socket is gone.
  network.sockets[0].unpipe();
  const { now } = Date;
  t.mock.method(Date, 'now', () => now() + 600_000);
  assert.equal((await handler()).statusCode, 200);
  assert.equal(network.sockets.length, 2);
});

test('tenants', async () => {
  const url = await newDatabase('tenants');
  await rowsIn(url, "create role app login password 'secret'; grant create on schema public to app");
  const DATABASE_URL = url.replace(/\/\/.*@/, '//app:secret@');
  await rowsIn(DATABASE_URL, fs.readFileSync('recipes/tenants.sql', 'utf8'));
  const { asTenant, db } = await load('tenants', { DATABASE_URL });
  const add = (tenant) => db.query('insert into notes values ($1)', [tenant]);
  const read = async () => (await db.query('select tenant from notes')).rows.map(({ tenant }) => tenant);

  const tenants = Array.from({ length: 20 }, (_, index) => `o'tenant ${index}`);
  const seen = await Promise.all(tenants.map((tenant) => asTenant(tenant, () => add(tenant).then(read))));
  assert.deepEqual(
    seen,
    tenants.map((tenant) => [tenant]),
  );
  await assert.rejects(
    asTenant('a', () => add('b')),
    /row-level security/,
  );
  await assert.rejects(add(''), /row-level security/);
  assert.deepEqual([await read(), (await rowsIn(url, 'select from notes')).length], [[], 20]);
});

test('replicas', async () => {
  const variables = { DATABASE_URL: await newDatabase('main'), REPLICA_URL: await newDatabase('copy') };
  const { query, onReplica } = await load('replicas', variables);
  const where = async () => (await query('select current_database() as name')).rows[0].name;
  assert.deepEqual(await Promise.all([where(), onReplica(where), where()]), ['main', 'copy', 'main']);
  const write = () => query('create table written ()');
  await assert.rejects(onReplica(write), { name: 'ReadOnlyError' });
  await write();
});
