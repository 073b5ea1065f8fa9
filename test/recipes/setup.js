import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import pg from 'pg';

const SERVER_URL = process.env.DATABASE_URL;

/** The rows as a connection outside any pool sees them. */
export async function rowsIn(connectionString, text) {
  const client = new pg.Client({ connectionString });
  await client.connect();
  return (await client.query(text).finally(() => client.end())).rows;
}

/** Makes a database, and gives its URL. */
export async function newDatabase(name) {
  await rowsIn(SERVER_URL, `create database ${name}`);
  return SERVER_URL.replace(/\w+$/, name);
}

export function sessionsIn(url) {
  const database = new URL(url).pathname.slice(1);
  return rowsIn(
    SERVER_URL,
    `select pid, wait_event_type from pg_stat_activity where datname = '${database}'`,
  );
}

let loads = 0;

/** Runs a file of a guide anew, with these variables. */
export function load(name, variables, page = 'recipes') {
  Object.assign(process.env, variables);
  return import(`./${page}/${name}.js?${loads++}`);
}

export async function until(condition) {
  for (let tries = 0; !(await condition()); tries++) {
    assert.ok(tries < 3000, `Never true: ${condition}`);
    await setTimeout(20);
  }
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Stands between a pool and its server, and keeps the pool's sockets. */
export async function startRelay(t, url) {
  const { hostname, port } = new URL(url);
  const sockets = [];
  const relay = createServer((socket) => {
    sockets.push(socket.on('error', () => {}));
    if (network.isSilent) return;
    const onward = connect(port, hostname);
    socket
      .on('close', () => onward.destroy())
      .pipe(onward)
      .pipe(socket);
  });
  await once(relay.listen(0, hostname), 'listening');
  const close = () => (relay.close(), sockets.forEach((socket) => socket.destroy()));
  const network = {
    sockets,
    close,
    isSilent: false,
    url: url.replace(`:${port}/`, `:${relay.address().port}/`),
  };
  t.after(close);
  return network;
}

/** Starts Node, which is ended with the test. `output` gathers what it prints. */
export function startNode(t, args, variables, cwd) {
  const child = spawn(process.execPath, args, { cwd, env: { ...process.env, ...variables } });
  const run = { child, output: '', exited: once(child, 'close') };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (run.output += chunk));
  t.after(() => (child.kill(), run.exited));
  return run;
}

export async function runNode(...args) {
  const run = startNode(...args);
  assert.deepEqual(await run.exited, [0, null], run.output);
  return run.output;
}
