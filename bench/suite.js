// What is measured. `figures` are the keys of a workload's result; a `must` is a bound on Leasehold's ratio.
const PEERS = ['sequelize-pool', 'lightning-pool', 'generic-pool', 'tarn', 'pg-pool'];
const ALL = ['leasehold', ...PEERS];

const rate = (must) => ({ key: 'rate', unit: 'per second', higherIsBetter: true, must });
const ms = { key: 'ms', unit: 'ms' };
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

export const suite = [
  checkouts(1, 2),
  checkouts(100, 1.5),
  checkouts(10_000, 1.5),
  {
    id: 'postgres',
    title: "The drop-in's query('select 1') on PostgreSQL, 50 callers",
    server: 'postgres',
    rounds: DOUBLE,
    entrants: ['leasehold', 'pg.Pool', 'pg.Pool, again'],
    peers: ['pg.Pool'],
    task: (name, url) => ['databases', 'postgres', name, url],
    figures: [rate(LEVEL), { key: 'p99', unit: 'ms at p99' }],
  },
  {
    id: 'mariadb',
    title: "query('select 1') on MariaDB, 50 callers",
    server: 'mariadb',
    rounds: DOUBLE,
    entrants: ['leasehold', 'leasehold, withConnection', 'mysql2', 'mysql2, again'],
    peers: ['mysql2'],
    task: (name, url) => ['databases', 'mariadb', name, url],
    figures: [rate(LEVEL), { key: 'p99', unit: 'ms at p99' }],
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
    id: 'import',
    title: 'Import time',
    entrants: ALL,
    peers: PEERS,
    task: (name) => ['resources', 'importTime', name],
    figures: [ms],
  },
];
