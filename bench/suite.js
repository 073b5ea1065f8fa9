// What is measured. `figures` are the keys of a workload's result; a `must` or a `goal` bounds a ratio.
const PEERS = ['sequelize-pool', 'lightning-pool', 'generic-pool', 'tarn', 'pg-pool'];
const ALL = ['leasehold', ...PEERS];

const rate = (must) => ({ key: 'rate', unit: 'per second', higherIsBetter: true, must });
const bytes = { key: 'bytes', unit: 'bytes' };
/** On a real server a peer differs from itself by about this much, as the rows marked "again" show. */
const LEVEL = 0.97;
const ONE = () => 1;
const DOUBLE = (rounds) => 2 * rounds;

const checkouts = (borrowers, must) => ({
  id: `checkout-${borrowers}`,
  title: `Checkout and checkin, ${borrowers.toLocaleString('en')} borrower${borrowers > 1 ? 's' : ''}`,
  entrants: [...ALL, 'floor'],
  peers: PEERS,
  task: (name) => ['cycles', 'checkouts', name, borrowers],
  figures: [rate(must)],
  isCharted: true,
});

const P99 = { key: 'p99', unit: 'ms at p99' };
const OURS = ['leasehold', 'leasehold, prepared', 'leasehold, prepared and batched'];
const JOINED = 'leasehold, pool.transaction';
const WORK = {
  lookup: 'A lookup by key',
  join: 'A four-table join',
  transaction: 'A transaction of two statements',
};
/** With prepared statements against pg.Pool, and with batches too against postgres.js. */
const MUSTS = { lookup: [1.4, 0.9], join: [3, 0.9], transaction: [1.25, 1] };

function targetsOf(client, work) {
  const [plain, prepared, both] = OURS;
  const joined = work === 'transaction' && { [JOINED]: 1 };
  if (client !== 'raw') return { must: { [plain]: 0.95, ...joined } };
  return {
    must: { [plain]: LEVEL, [prepared]: MUSTS[work][0], [both]: [MUSTS[work][1], 'postgres.js'], ...joined },
    goal: { [plain]: 1.1, [both]: [1.1, 'postgres.js'] },
  };
}

function onPostgres(client, work, { isDistant = false, hasSlow = false } = {}) {
  const hasTargets = !isDistant && !hasSlow;
  const isHeadline = client === 'raw' && hasTargets;
  const circumstances = [
    client !== 'raw' && `through ${client}`,
    isDistant && '1 ms away',
    hasSlow && 'beside a slow statement',
  ];
  return {
    id: [hasSlow ? 'slow' : client, work, isDistant ? 'distant' : 'loopback'].join('-'),
    title: [WORK[work], ...circumstances.filter(Boolean), '50 callers'].join(', '),
    server: isDistant ? 'distantPostgres' : 'postgres',
    rounds: isHeadline ? DOUBLE : (rounds) => (hasTargets ? rounds : Math.min(rounds, 3)),
    entrants: [
      ...OURS,
      ...(work === 'transaction' ? [JOINED] : []),
      'postgres.js',
      'pg.Pool',
      ...(isHeadline ? ['pg.Pool, again'] : []),
    ],
    peers: ['pg.Pool'],
    task: (name, url) =>
      name === JOINED
        ? ['databases', 'postgres', OURS[0], url, client, 'joined']
        : ['databases', 'postgres', name, url, client, work, hasSlow],
    figures: [{ ...rate(), ...(hasTargets && targetsOf(client, work)) }, P99],
  };
}

/** The peer wraps each read in BEGIN, set_config and COMMIT. */
const withSettings = (isDistant, must) => ({
  id: `settings-${isDistant ? 'distant' : 'loopback'}`,
  title: `A lookup by key for a tenant, ${isDistant ? '1 ms away, ' : ''}50 callers`,
  server: isDistant ? 'distantPostgres' : 'postgres',
  entrants: [...OURS, 'pg.Pool'],
  peers: ['pg.Pool'],
  task: (name, url) => ['databases', 'postgres', name, url, 'raw', 'forTenant'],
  figures: [rate(must), P99],
});

const realQueries = [false, true].flatMap((isDistant) => [
  ...['raw', 'drizzle', 'kysely'].flatMap((client) =>
    Object.keys(WORK).map((work) => onPostgres(client, work, { isDistant })),
  ),
  onPostgres('raw', 'lookup', { isDistant, hasSlow: true }),
]);

export const suite = [
  checkouts(1, 2),
  checkouts(100, 1.5),
  checkouts(10_000, 1.5),
  ...realQueries,
  withSettings(false, 1.8),
  withSettings(true, 3),
  {
    id: 'mariadb',
    title: "query('select 1') on MariaDB, 50 callers",
    server: 'mariadb',
    rounds: DOUBLE,
    entrants: ['leasehold', 'leasehold, withConnection', 'mysql2', 'mysql2, again'],
    peers: ['mysql2'],
    task: (name, url) => ['databases', 'mariadb', name, url],
    figures: [rate({ leasehold: LEVEL, 'leasehold, withConnection': LEVEL }), P99],
  },
  {
    id: 'waiters',
    title: 'Waiters with mixed timeouts, half of them aborted',
    entrants: ['100,000', '10,000'],
    peers: ['10,000'],
    task: (name) => ['resources', 'waiters', Number(name.replace(',', ''))],
    figures: [{ key: 'ms', unit: 'ms of processor time', must: 13 }],
  },
  {
    id: 'heap',
    title: 'Heap kept by a million',
    entrants: ['cycles', 'blocks', 'owners'],
    task: (name) => ['resources', 'heapKept', name],
    // A leak of even one pointer each would be 8,000,000.
    figures: [{ ...bytes, atMost: 100_000 }],
    rounds: ONE,
  },
  {
    id: 'fenced',
    title: 'Checkout, one call and checkin, 1 borrower (Leasehold alone is fenced)',
    entrants: ALL,
    peers: PEERS,
    task: (name) => ['cycles', 'checkoutsWithCall', name],
    figures: [rate()],
  },
  {
    id: 'blocks',
    title: "withConnection beside generic-pool's use, 1 borrower",
    entrants: ['leasehold', 'generic-pool'],
    peers: ['generic-pool'],
    task: (name) => ['cycles', 'blocks', name],
    figures: [rate()],
  },
  {
    id: 'owners',
    title: 'What owners cost, 1 borrower',
    entrants: ['checkout, no owner', 'checkout, inside an owner', 'a new owner and its connection()'],
    peers: ['checkout, no owner'],
    task: (name) => ['cycles', 'owners', name],
    figures: [rate()],
  },
  {
    id: 'bytes',
    title: 'Heap for each waiter',
    entrants: ALL,
    peers: PEERS,
    task: (name) => ['resources', 'bytesPerWaiter', name],
    figures: [bytes],
    rounds: ONE,
  },
  {
    id: 'tenants',
    title: 'Checkout and checkin under a cap of 20 connections, by the number of pools',
    entrants: ['1,000', '10'],
    peers: ['10'],
    task: (name) => ['cycles', 'tenants', Number(name.replace(',', ''))],
    figures: [
      { ...rate(), unit: 'per second, 10 tenants busy' },
      {
        key: 'rateOfTurns',
        unit: 'per second, each closing an idle connection of another pool',
        higherIsBetter: true,
      },
    ],
  },
  {
    id: 'import',
    title: 'Cold start',
    entrants: ['leasehold/pg', 'pg'],
    peers: ['pg'],
    rounds: (rounds) => 6 * rounds,
    task: (name) => ['resources', 'loadTime', name],
    figures: [
      { key: 'importMs', unit: 'ms of processor time to import', must: 1.5 },
      { key: 'requireMs', unit: 'ms of processor time to require', must: 1.5 },
      { key: 'poolMs', unit: 'ms of processor time to import and make a pool', must: 1.6 },
    ],
  },
];
