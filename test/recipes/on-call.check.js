// The recipes for health checks and for Prometheus.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { runAsOwner } from 'leasehold';
import { freePort, load, newDatabase, startRelay, until } from './setup.js';

async function statusOf(listener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { status } = await fetch(`http://127.0.0.1:${server.address().port}`);
  server.close();
  return status;
}

/** Gives the address of a Prometheus that has the page's alerts, and reads `target` each second. */
async function startPrometheus(t, target) {
  const config = {
    global: { scrape_interval: '1s', evaluation_interval: '1s' },
    rule_files: ['alerts.yml'],
    scrape_configs: [{ job_name: 'shop', static_configs: [{ targets: [target] }] }],
  };
  const { code } = JSON.parse(fs.readFileSync('recipes/blocks.json')).find(
    ({ language }) => language === 'yaml',
  );
  fs.writeFileSync('alerts.yml', code);
  fs.writeFileSync('prometheus.yml', JSON.stringify(config));
  const address = `127.0.0.1:${await freePort()}`;
  const child = spawn(process.env.PROMETHEUS, [`--web.listen-address=${address}`, '--log.level=error'], {
    stdio: 'inherit',
  });
  t.after(() => child.kill());
  return `http://${address}/api/v1`;
}

// Both recipes import the same pool.
const network = await startRelay(test, await newDatabase('on_call'));
process.env.DATABASE_URL = network.url;
const { pool } = await import('./recipes/db.js');
test.after(() => pool.end());
const takeAll = () => Promise.all(Array.from({ length: pool.options.max }, () => pool.connect()));

test('health checks', async () => {
  const { liveness, readiness } = await load('health');
  const statuses = async () => [await statusOf(liveness), await statusOf(readiness)].join();
  assert.equal(await statuses(), '200,200');

  const clients = await takeAll();
  assert.equal(await statuses(), '200,200');
  for (const client of clients) client.release();

  network.isSilent = true;
  for (const socket of network.sockets) socket.unpipe();
  await until(async () => (await statuses()) === '200,503');
  network.isSilent = false;
  await until(async () => (await statuses()) === '200,200');
});

test('Prometheus', { skip: !process.env.PROMETHEUS }, async (t) => {
  const METRICS_PORT = await freePort();
  const { meterProvider } = await load('metrics', { HOST: '127.0.0.1', METRICS_PORT });
  t.after(() => meterProvider.shutdown());
  const api = await startPrometheus(t, `127.0.0.1:${METRICS_PORT}`);
  const read = (path) =>
    fetch(`${api}/${path}`)
      .then((answer) => answer.json())
      .then(
        ({ data }) => data,
        () => undefined,
      );
  const alerts = async () =>
    [...new Set((await read('alerts')).alerts.map(({ labels }) => labels.alertname))].sort();
  const raised = (name) => until(async () => (await alerts()).includes(name));

  await until(
    async () =>
      (await read('query?query=count_over_time(db_client_connection_max[1m])>2'))?.result.length > 0,
  );
  assert.deepEqual(await alerts(), []);

  pool.leasehold.on('leak', () => {}).on('stall', () => {});
  await runAsOwner(() => pool.leasehold.checkout());
  await raised('PoolLeaks');

  const clients = await takeAll();
  const waiting = pool.query('select');
  await raised('PoolStuck');
  for (const client of clients) client.release();
  await waiting;
  assert.deepEqual(await alerts(), ['PoolLeaks', 'PoolStuck']);

  // The alert is listed while it waits out its five minutes.
  network.close();
  await until(
    async () => (await pool.query('select').catch(() => {}), (await alerts()).includes('PoolRefusesCallers')),
  );
});
