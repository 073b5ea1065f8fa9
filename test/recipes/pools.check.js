// The recipes that need nothing but a server.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { test } from 'node:test';
import { setTimeout } from 'node:timers/promises';
import { load, newDatabase, sessionsIn, startRelay, until } from './setup.js';

const trust = (name) => fs.cpSync(path.join(process.env.CERTIFICATES, name), 'ca.crt');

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
  const outcomeOf = (text) =>
    pool.query(text).then(
      () => 'served',
      ({ name }) => name,
    );
  const crowd = (count, text) => Promise.all(Array.from({ length: count }, () => outcomeOf(text)));
  assert.deepEqual(new Set(await crowd(40, 'select pg_sleep(0.02)')), new Set(['served']));
  assert.equal((await sessionsIn(DATABASE_URL)).length, 8);

  // Twice what eight connections can do, for three seconds.
  const waves = [];
  for (let wave = 0; wave < 30; wave++) {
    waves.push(crowd(16, 'select pg_sleep(0.1)'));
    await setTimeout(100);
  }
  assert.deepEqual(new Set((await Promise.all(waves)).flat()), new Set(['served', 'QueueFullError']));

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
