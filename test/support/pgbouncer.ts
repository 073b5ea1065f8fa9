import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findBinary, hasServer } from './programs.js';
import { runServer, serverHome } from './server-process.js';

/** Whether the installed PgBouncer is new enough to keep track of prepared statements. */
export function canPgBouncerTrack() {
  if (!hasServer('pgbouncer')) return false;
  return Number(/1\.(\d+)/.exec(String(execFileSync(findBinary('pgbouncer'), ['--version'])))[1]) >= 21;
}

/** A throwaway PgBouncer in transaction mode, in front of the PostgreSQL at `postgresUrl`. */
export async function startPgBouncer(postgresUrl, { serverConnections, clientConnections, settings = {} }) {
  const home = serverHome('pgbouncer');
  const url = new URL(postgresUrl);
  const config = join(home.folder, 'pgbouncer.ini');
  const users = join(home.folder, 'users.txt');
  writeFileSync(users, `"${url.username}" "${decodeURIComponent(url.password)}"\n`, { mode: 0o644 });
  const server = await runServer('pgbouncer', {
    home,
    argsFor(port) {
      const lines = [
        '[databases]',
        `* = host=${url.hostname} port=${url.port}`,
        '[pgbouncer]',
        'listen_addr = 127.0.0.1',
        `listen_port = ${port}`,
        'unix_socket_dir =',
        'auth_type = scram-sha-256',
        `auth_file = ${users}`,
        'pool_mode = transaction',
        `default_pool_size = ${serverConnections}`,
        `max_client_conn = ${clientConnections}`,
        ...Object.entries(settings).map(([name, value]) => `${name} = ${value}`),
      ];
      writeFileSync(config, lines.join('\n') + '\n', { mode: 0o644 });
      return [config];
    },
    ready: /process up/,
  });
  const bouncerUrl = Object.assign(new URL(url), { port: server.port });
  return { ...server, url: bouncerUrl.href };
}
