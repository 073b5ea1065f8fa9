import { configDefaults, defineConfig } from 'vitest/config';
import { testsImporting } from './test/support/importers.js';
import { hasServer } from './test/support/programs.js';

// So many files need PostgreSQL that they are left out here, and need not each ask for it.
const withoutServer = hasServer('postgres') ? [] : testsImporting('support/postgres.ts');

export default defineConfig({
  // Node 20 cannot parse `await using`.
  oxc: { target: 'es2022' },
  test: {
    include: ['test/**/*.test.ts'],
    exclude: [...configDefaults.exclude, ...withoutServer.map((name) => `test/${name}`)],
    globalSetup: 'test/support/templates.ts',
    // The tests of forgotten leases force a collection.
    execArgv: ['--expose-gc'],
    // Many tests wait for a server, so two cores keep three workers busy.
    maxWorkers: 3,
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
