import fc from 'fast-check';
import type {
  ConnectionFacts,
  LeaseFacts,
  PoolFacts,
  TransactionFacts,
} from '../../../../src/machines/index.js';

const flag = fc.boolean();
/** Small, so that the guards that compare counts go both ways. */
const count = fc.constantFrom(0, 0, 1, 2);
const time = fc.constantFrom(0, 100, 10_000, 60_000);
const limit = fc.constantFrom(1, 2, 3, Infinity);

const connection: Record<keyof ConnectionFacts, fc.Arbitrary<unknown>> = {
  hasSocket: flag,
  uses: count,
  maxUses: limit,
  overAge: fc.constantFrom(false, false, true),
  retired: fc.constantFrom(false, false, true),
  unproven: flag,
  dirty: flag,
  resettable: flag,
  fenced: flag,
  irreplaceable: flag,
  checkoutHook: flag,
  checkinHook: flag,
  claimed: flag,
};

const pool: Record<keyof PoolFacts, fc.Arbitrary<unknown>> = {
  size: limit,
  maxWaiting: fc.oneof(count, limit),
  automaticReconnect: flag,
  retryFirstConnect: flag,
  occupied: count,
  vacant: count,
  connecting: count,
  open: count,
  idle: count,
  coming: count,
  held: count,
  cleaning: count,
  closing: count,
  waiting: fc.constantFrom(0, 0, 0, 1, 2, 4),
  impatient: count,
  wanted: count,
  exclusives: count,
  heldByCaller: count,
  forced: flag,
  rationed: flag,
  roomInSight: flag,
  owed: flag,
  newcomerImpatient: flag,
  failurePermanent: flag,
  newcomerUnderWay: flag,
  unfinished: count,
  queueTargetMs: fc.constantFrom(50, Infinity),
  outageLimitMs: fc.constantFrom(5000, Infinity),
  unservedMs: time,
  lateMs: time,
  stillMs: time,
  outageMs: time,
  sinceShedMs: time,
  sinceStallMs: time,
};

const lease: Record<keyof LeaseFacts, fc.Arbitrary<unknown>> = {
  blocks: count,
  spared: flag,
  irreplaceable: flag,
};

const transaction: Record<keyof TransactionFacts, fc.Arbitrary<unknown>> = {
  savepoint: flag,
  nested: flag,
  retryable: flag,
  branches: count,
  leased: flag,
  reachable: flag,
  inDoubt: flag,
};

/** Any facts for the machine of that id, whether or not a pool could have them. */
export const FACTS = {
  connection: fc.record(connection),
  pool: fc.record(pool),
  lease: fc.record(lease),
  transaction: fc.record(transaction),
};
