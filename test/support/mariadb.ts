import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import mysql from 'mysql2/promise';
import { findBinary, runServer, serverHome } from './server-process.js';

/**
 * A throwaway MariaDB. `url` and `options` log in as `app`, who owns the database `app` and has no SUPER
 * privilege, so `read_only` and `max_connections` bind it. `admin(sql)` runs as root and gives the rows.
 */
export async function startMariadb({ args = [] } = {}) {
  const home = serverHome('mariadb');
  const socketPath = join(home.folder, 'mariadb.sock');
  const common = [
    '--no-defaults',
    `--datadir=${join(home.folder, 'data')}`,
    `--tmpdir=${home.folder}`,
    '--innodb-buffer-pool-size=16M',
    '--innodb-log-file-size=8M',
    // Each commit reaches the operating system, which is enough to survive a killed server.
    '--innodb-flush-log-at-trx-commit=2',
    '--innodb-flush-method=nosync',
    '--innodb-use-native-aio=0',
    '--debug-no-sync',
  ];
  await promisify(execFile)(
    findBinary('mariadb-install-db'),
    [...common, '--auth-root-authentication-method=normal', '--skip-test-db', '--skip-name-resolve'],
    home.spawnOptions,
  );
  const server = await runServer('mariadbd', {
    home,
    argsFor: (port) => [
      ...common,
      `--port=${port}`,
      '--bind-address=127.0.0.1',
      `--socket=${socketPath}`,
      '--skip-name-resolve',
      `--secure-file-priv=${join(home.folder, 'data')}`,
      ...args,
    ],
    ready: /ready for connections/,
  });

  const admin = async (sql, values?) => {
    const connection = await mysql.createConnection({ socketPath, user: 'root', multipleStatements: true });
    try {
      return (await connection.query(sql, values))[0];
    } finally {
      await connection.end();
    }
  };
  await admin(`create database app; create user app identified by 'app-secret'; grant all on app.* to app`);

  const options = {
    host: '127.0.0.1',
    port: server.port,
    user: 'app',
    password: 'app-secret',
    database: 'app',
  };
  const url = `mysql://app:app-secret@127.0.0.1:${server.port}/app`;
  return { ...server, url, options, socketPath, admin };
}
