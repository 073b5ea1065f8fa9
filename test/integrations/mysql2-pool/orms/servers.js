// Starts the servers of this folder's checks, for scripts/check-libraries.js.
export async function start({ load, startPostgres }) {
  const [{ startMysql }, { hasServer }] = await Promise.all([
    load('test/support/mysql.ts'),
    load('test/support/programs.ts'),
  ]);

  /** A second database stands for the replica, so that a query can tell where it went. */
  async function startOne(program) {
    const { url, admin, stop } = await startMysql(program);
    await admin('create database app_replica; grant all on app_replica.* to app');
    return { variables: { [`${program.toUpperCase()}_URL`]: url }, stop };
  }

  const servers = await Promise.all([
    startPostgres(),
    ...['mariadbd', 'mysqld'].filter(hasServer).map(startOne),
  ]);
  return {
    variables: Object.assign({}, ...servers.map(({ variables }) => variables)),
    stop: () => Promise.all(servers.map(({ stop }) => stop())),
  };
}
