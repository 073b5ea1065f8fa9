import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { test } from 'node:test';
import { freePort, newDatabase, runNode, startNode, until } from './setup.js';

const NEXT = path.resolve('node_modules/next/dist/bin/next');
const variables = { DATABASE_URL: await newDatabase('next'), NEXT_TELEMETRY_DISABLED: '1' };

function write(file, text) {
  fs.mkdirSync(path.dirname(file), { recursive: true });
  fs.writeFileSync(file, text);
}

const saveRecipe = (version) =>
  write('lib/db.js', `${fs.readFileSync('recipes/lib/db.js')}\nexport const version = ${version};`);

// Or Next.js would ask the npm registry about upgrades.
write('next.config.js', 'export default { experimental: { agentUpgrade: false } };');
write(
  'app/state/route.js',
  `import { pool, version } from '../../lib/db.js';
   export async function GET() {
     await pool.query('select 1');
     return Response.json({ version, uses: pool.leasehold.connections().map(({ uses }) => uses) });
   }`,
);
write(
  'app/dashboard/route.js',
  `import { startDashboard } from 'leasehold/inspect';
   import { pool } from '../../lib/db.js';
   export async function GET() {
     const { url, close } = await startDashboard(pool.leasehold);
     const page = await (await fetch(url)).text();
     await close();
     return Response.json({ page });
   }`,
);

/** Starts the app, and gives a function that reads a route. */
async function serve(t, command) {
  const port = await freePort();
  const next = startNode(t, [NEXT, command, '--hostname', '127.0.0.1', '--port', port], variables);
  await until(() => /Ready in/.test(next.output) || next.child.exitCode !== null);
  return async (route) => {
    const response = await fetch(`http://127.0.0.1:${port}/${route}`).catch(() => undefined);
    assert.equal(response?.status, 200, next.output);
    return response.json();
  };
}

test('a hot reload keeps the pool', async (t) => {
  saveRecipe(1);
  const read = await serve(t, 'dev');
  assert.deepEqual(await read('state'), { version: 1, uses: [1] });
  saveRecipe(2);
  let [reads, state] = [1];
  await until(async () => (reads++, (state = await read('state')).version === 2));
  assert.deepEqual(state.uses, [reads]);
});

test('a production build queries, and serves the dashboard', async (t) => {
  saveRecipe(3);
  await runNode(t, [NEXT, 'build'], variables);
  const read = await serve(t, 'start');
  assert.deepEqual(await read('state'), { version: 3, uses: [1] });
  assert.match((await read('dashboard')).page, /<html/);
});
