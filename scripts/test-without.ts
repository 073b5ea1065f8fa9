// A machine that has every server would never show that a test forgot to ask for its own.
import { spawnSync } from 'node:child_process';
import { testsImporting } from '../test/support/importers.js';

/** Each optional program, and the file of `test/` through which a test starts it. */
const STARTED_BY = {
  postgres: 'support/postgres.ts',
  pgbouncer: 'support/pgbouncer.ts',
  'mariadbd,mysqld': 'support/mysql.ts',
  'redis-server': 'support/redis.ts',
  'chromium,chromium-browser,google-chrome': 'inspect/dashboard/chromium.ts',
};

for (const [programs, module] of Object.entries(STARTED_BY)) {
  const files = testsImporting(module).map((name) => `test/${name}`);
  if (files.length === 0) throw new Error(`No test imports test/${module}. Was it moved?`);
  console.log(`Without ${programs}: ${files.length} files`);
  const { status } = spawnSync('npx', ['vitest', 'run', '--passWithNoTests', ...files], {
    stdio: 'inherit',
    env: { ...process.env, LEASEHOLD_HIDE: programs, LEASEHOLD_REQUIRE_SERVERS: '' },
  });
  if (status !== 0) process.exitCode = 1;
}
