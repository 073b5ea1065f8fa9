// Where mutants are drawn from, and the tests that are to kill them. Each is the beginning of a path.
export const FLOORS = {
  core: {
    sources: ['src/machines', 'src/runtime', 'src/scopes'],
    tests: ['test/runtime', 'test/pool', 'test/scopes', 'test/properties', 'test/diagnosis'],
  },
  views: {
    sources: ['src/views'],
    tests: ['test/views', 'test/scopes', 'test/adapters/pg/statements', 'test/adapters/sqlite'],
  },
  cap: {
    sources: ['src/pool/cap-', 'src/pool/connection-cap'],
    tests: ['test/properties/cap', 'test/rails/registry'],
  },
  pg: {
    sources: ['src/adapters/pg'],
    tests: [
      'test/properties/conversation',
      'test/adapters/pg',
      'test/adapters/shared',
      'test/scopes/on-servers',
      'test/integrations/pg-pool',
    ],
  },
  mysql2: {
    sources: ['src/adapters/mysql2'],
    tests: ['test/adapters/mysql2', 'test/adapters/shared', 'test/integrations/mysql2-pool'],
  },
  'redis-and-sqlite': {
    sources: ['src/adapters/redis', 'src/adapters/sqlite'],
    tests: ['test/adapters/redis', 'test/adapters/sqlite', 'test/adapters/shared'],
  },
  'drop-ins': {
    sources: ['src/integrations/drop-in', 'src/integrations/pg-pool', 'src/integrations/mysql2-pool'],
    tests: ['test/integrations/pg-pool', 'test/integrations/mysql2-pool', 'test/adapters/pg/requests'],
  },
};
