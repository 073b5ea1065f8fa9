/** Runs the checks on one MySQL server, if this machine has it. The page's code reads these two variables. */
export async function checkOn(url) {
  if (!url) return;
  Object.assign(process.env, { DATABASE_URL: url, REPLICA_URL: `${url}_replica` });
  await import('./page.js');
}
