/** PostgreSQL, and PgBouncer in front of it where that is installed. */
export async function start({ load, startPostgres }) {
  const { hasServer } = await load('test/support/programs.ts');
  const { canPgBouncerTrack, startPgBouncer } = await load('test/support/pgbouncer.ts');
  const postgres = await startPostgres();
  if (!hasServer('pgbouncer')) return postgres;
  const canTrack = canPgBouncerTrack();
  const settings = canTrack ? { max_prepared_statements: 100 } : {};
  const limits = { serverConnections: 3, clientConnections: 100, settings };
  const bouncer = await startPgBouncer(postgres.variables.DATABASE_URL, limits);
  return {
    variables: { ...postgres.variables, PGBOUNCER_URL: bouncer.url, PGBOUNCER_TRACKS: String(canTrack) },
    stop: () => bouncer.stop().then(postgres.stop),
  };
}
