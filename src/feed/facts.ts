import type { ConnectionFacts, LeaseFacts, PoolFacts, TransactionFacts } from '../machines/index.js';

// The live facts are the runtime's own records, which lead to the driver's connection and its credentials.
// So each fact is copied by name, and the compiler asks for any that a machine gains.

function copier<Facts>(names: Record<keyof Facts, true>): (live: Facts) => Facts {
  const keys = Object.keys(names) as (keyof Facts)[];
  return (live) => Object.fromEntries(keys.map((key) => [key, live[key]])) as Facts;
}

export const copyConnectionFacts = copier<ConnectionFacts>({
  hasSocket: true,
  uses: true,
  maxUses: true,
  overAge: true,
  retired: true,
  unproven: true,
  dirty: true,
  resettable: true,
  fenced: true,
  irreplaceable: true,
  checkoutHook: true,
  checkinHook: true,
  claimed: true,
});

export const copyPoolFacts = copier<PoolFacts>({
  size: true,
  maxWaiting: true,
  automaticReconnect: true,
  retryFirstConnect: true,
  occupied: true,
  vacant: true,
  connecting: true,
  open: true,
  idle: true,
  coming: true,
  held: true,
  cleaning: true,
  closing: true,
  waiting: true,
  impatient: true,
  wanted: true,
  exclusives: true,
  heldByCaller: true,
  forced: true,
  rationed: true,
  roomInSight: true,
  owed: true,
  newcomerImpatient: true,
  failurePermanent: true,
  queueTargetMs: true,
  outageLimitMs: true,
  unfinished: true,
  unservedMs: true,
  lateMs: true,
  stillMs: true,
  outageMs: true,
  sinceShedMs: true,
  sinceStallMs: true,
  newcomerUnderWay: true,
});

export const copyLeaseFacts = copier<LeaseFacts>({ blocks: true, spared: true, irreplaceable: true });

export const copyTransactionFacts = copier<TransactionFacts>({
  savepoint: true,
  nested: true,
  branches: true,
  leased: true,
  reachable: true,
  inDoubt: true,
  retryable: true,
});
