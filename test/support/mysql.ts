import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import mysql from 'mysql2/promise';
import { findBinary, serverProgram } from './programs.js';
import { runServer, serverHome } from './server-process.js';
import { fillFolder } from './templates.js';

/** Where the two servers differ: how a data folder is made, and the flags that keep each small and quick. */
const FLAVOURS = {
  mariadbd: {
    flags: '--innodb-log-file-size=8M --debug-no-sync',
    install: (flags) => [
      findBinary('mariadb-install-db'),
      [...flags, '--auth-root-authentication-method=normal', '--skip-test-db'],
    ],
    ready: /ready for connections/,
  },
  mysqld: {
    flags: '--innodb-redo-log-capacity=8M --innodb-doublewrite=off --skip-log-bin --loose-mysqlx=off',
    install: (flags) => [serverProgram('mysqld'), [...flags, '--initialize-insecure']],
    ready: /mysqld\S*: ready for connections/,
  },
};

/**
 * A throwaway MariaDB (`mariadbd`) or MySQL (`mysqld`). `url` and `options` log in as `app`, who owns the
 * database `app` and has no SUPER privilege, so `read_only` and `max_connections` bind it. `admin(sql)` runs as
 * root and gives the rows.
 */
export async function startMysql(name: keyof typeof FLAVOURS, { args = [] } = {}) {
  const { flags, install, ready } = FLAVOURS[name];
  // Throws, if the server is missing, before there is a folder to delete.
  serverProgram(name);
  const home = serverHome(name);
  const socketPath = join(home.folder, 'server.sock');
  const common = [
    '--no-defaults',
    `--datadir=${join(home.folder, 'data')}`,
    `--tmpdir=${home.folder}`,
    '--skip-name-resolve',
    '--innodb-buffer-pool-size=16M',
    // Each commit reaches the operating system, which is enough to survive a killed server.
    '--innodb-flush-log-at-trx-commit=2',
    '--innodb-flush-method=nosync',
    '--innodb-use-native-aio=0',
    ...flags.split(' '),
  ];
  await fillFolder(home.folder, name, () => promisify(execFile)(...install(common), home.spawnOptions));
  const server = await runServer(name, {
    home,
    argsFor: (port) => [
      ...common,
      `--port=${port}`,
      '--bind-address=127.0.0.1',
      `--socket=${socketPath}`,
      `--secure-file-priv=${join(home.folder, 'data')}`,
      ...args,
    ],
    ready,
  });

  async function run(login, sql, values?) {
    const connection = await mysql.createConnection({ socketPath, multipleStatements: true, ...login });
    try {
      return (await connection.query(sql, values))[0];
    } finally {
      await connection.end();
    }
  }
  const admin = (sql, values?) => run({ user: 'root' }, sql, values);
  /** MySQL takes a password over plain TCP only once it has cached it, from a login on a safer channel. */
  const logInOnce = (user, password) => run({ user, password }, 'do 0');
  async function addUser(user, password) {
    await admin(`create user ${user} identified by ?; grant all on app.* to ${user}`, [password]);
    await logInOnce(user, password);
  }
  await admin('create database app');
  await addUser('app', 'app-secret');

  const options = {
    host: '127.0.0.1',
    port: server.port,
    user: 'app',
    password: 'app-secret',
    database: 'app',
  };
  const url = `mysql://app:app-secret@127.0.0.1:${server.port}/app`;
  return { ...server, url, options, socketPath, admin, addUser, logInOnce };
}
