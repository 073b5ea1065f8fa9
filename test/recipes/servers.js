/** Prometheus is started by the check that needs it, which is told where the program is. */
export async function start({ load, startPostgres }) {
  const { hasServer, serverProgram } = await load('test/support/programs.ts');
  const { variables, stop } = await startPostgres();
  return {
    stop,
    variables: { ...variables, PROMETHEUS: hasServer('prometheus') ? serverProgram('prometheus') : '' },
  };
}
