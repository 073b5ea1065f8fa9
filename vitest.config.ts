import { defineConfig } from 'vitest/config';

export default defineConfig({
  // Node 20 cannot parse `await using`.
  oxc: { target: 'es2022' },
  test: {
    include: ['test/**/*.test.ts'],
    // The tests of forgotten leases force a collection.
    execArgv: ['--expose-gc'],
    maxWorkers: 2,
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
