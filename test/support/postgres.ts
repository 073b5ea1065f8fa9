import { execFile, execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';
import { serverProgram } from './programs.js';
import { fillFolder } from './templates.js';

export interface Postgres {
  /** A URL for the superuser, password included. */
  readonly url: string;
  /** The same, as pg's options. */
  readonly options: { host: string; port: number; user: string; password: string; database: string };
  readonly port: number;
  /** The folder that holds the server's Unix socket. */
  readonly socketFolder: string;
  /** Runs one query on a connection of its own, and gives the rows. */
  query<Row = Record<string, unknown>>(text: string, values?: unknown[]): Promise<Row[]>;
  /** Shuts the server down and keeps its data. With `crash`, it does not say goodbye or checkpoint. */
  halt(options?: { crash?: boolean }): Promise<void>;
  /** Starts a halted server on the same port. */
  start(): Promise<void>;
  /** `halt`, then `start`. */
  restart(options?: { crash?: boolean; downMs?: number }): Promise<void>;
  /** Shuts the server down and deletes its data. Harmless if called again. */
  stop(): Promise<void>;
}

interface Wishes {
  /** Those of postgresql.conf. */
  settings?: Record<string, string | number>;
  /** Makes it a streaming standby of this server, until `select pg_promote()`. */
  standbyOf?: Postgres;
}

type Account = { uid: number; gid: number } | undefined;

const NOBODY = 65534;

/** PostgreSQL refuses to run as root. */
function serverAccount(): Account {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string) => Number(execFileSync('id', [flag, 'postgres'], { stdio: 'pipe' }));
  try {
    return { uid: id('-u'), gid: id('-g') };
  } catch {
    return { uid: NOBODY, gid: NOBODY };
  }
}

async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

function untilReady(server: ChildProcess): Promise<void> {
  return new Promise((resolve, reject) => {
    let log = '';
    const read = (chunk: Buffer) => {
      log += chunk;
      if (!/ready to accept (read-only )?connections/.test(log)) return;
      server.stderr!.off('data', read).resume();
      resolve();
    };
    server.stderr!.on('data', read);
    server.on('error', reject).on('close', () => reject(new Error(`PostgreSQL did not start:\n${log}`)));
  });
}

/**
 * Starts a throwaway PostgreSQL on a free loopback port, with password authentication.
 * It installs no signal handler: Ctrl-C reaches the server too, and `process.exit` cleans up.
 */
export async function startPostgres({ settings = {}, standbyOf }: Wishes = {}): Promise<Postgres> {
  const bin = path.dirname(fs.realpathSync(serverProgram('postgres')));
  const account = serverAccount();
  const folder = fs.mkdtempSync(path.join(tmpdir(), 'leasehold-pg-'));
  const data = path.join(folder, 'data');
  const passwordFile = path.join(folder, 'password');
  const options = { host: '127.0.0.1', port: 0, user: 'postgres', password: '', database: 'postgres' };
  const asServer = { ...account, cwd: folder, env: { PATH: process.env.PATH, LC_ALL: 'C' } };
  let server: ChildProcess | undefined;

  const removeFolder = () => fs.rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
  const atExit = () => {
    server?.kill('SIGQUIT');
    removeFolder();
  };

  const make = (program: string, ...flags: string[]) =>
    promisify(execFile)(path.join(bin, program), ['-D', data, '--no-sync', ...flags], asServer);

  function initdb() {
    fs.writeFileSync(passwordFile, randomBytes(12).toString('hex'));
    if (account) fs.chownSync(passwordFile, account.uid, account.gid);
    return make(
      'initdb',
      '-U',
      options.user,
      `--pwfile=${passwordFile}`,
      '--auth=password',
      '-EUTF8',
      '--locale=C',
    );
  }

  async function start() {
    if (server) return;
    const all = {
      listen_addresses: options.host,
      port: options.port,
      unix_socket_directories: folder,
      fsync: 'off',
      shared_buffers: '32MB',
      ...settings,
    };
    const flags = Object.entries(all).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
    server = spawn(path.join(bin, 'postgres'), ['-D', data, ...flags], {
      ...asServer,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    server.on('exit', () => (server = undefined));
    await untilReady(server);
  }

  async function halt({ crash = false } = {}) {
    if (!server) return;
    const exited = once(server, 'exit');
    server.kill(crash ? 'SIGQUIT' : 'SIGINT');
    await exited;
  }

  async function stop() {
    await halt({ crash: true });
    process.off('exit', atExit);
    removeFolder();
  }

  process.on('exit', atExit);
  try {
    if (account) fs.chownSync(folder, account.uid, account.gid);
    if (standbyOf)
      await make('pg_basebackup', '-d', standbyOf.url, '--write-recovery-conf', '--checkpoint=fast');
    else await fillFolder(folder, 'postgres', initdb);
    options.password = standbyOf?.options.password ?? fs.readFileSync(passwordFile, 'utf8');
    // Another process may take the port between our look and the server's bind.
    for (let attempt = 1; !server; attempt++) {
      options.port = await freePort();
      await start().catch((error) => {
        if (attempt === 5 || !/could not bind/.test(error.message)) throw error;
      });
    }
  } catch (error) {
    await stop();
    throw error;
  }

  return {
    url: `postgres://${options.user}:${options.password}@${options.host}:${options.port}/${options.database}`,
    options,
    port: options.port,
    socketFolder: folder,
    start,
    halt,
    stop,
    async restart({ crash = false, downMs = 0 } = {}) {
      await halt({ crash });
      await new Promise((resolve) => setTimeout(resolve, downMs));
      await start();
    },
    async query(text, values) {
      const client = new pg.Client(options).on('error', () => {});
      await client.connect();
      try {
        return (await client.query(text, values)).rows;
      } finally {
        await client.end();
      }
    },
  };
}
