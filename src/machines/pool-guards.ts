import type { PoolFacts } from './pool-events.js';

type Guard = (given: { readonly event: PoolFacts }) => boolean;

/** Waits may stay above `queueTargetMs` for this long, so that a burst loses nobody. */
const BURST_MS = 1000;
/** Within a burst's time of the last refusal it is the same overload, which only dipped, and gets less. */
const RELAPSE_MS = 500;
/** After that, a caller is refused who has waited this many times the target. The rest keep the pool busy. */
export const SHED_AFTER_TARGETS = 2;
export const STALL_MS = 10_000;
const BETWEEN_STALLS_MS = 60_000;

const hasWaiter = (pool: PoolFacts): boolean => pool.waiting > 0;
const hasRoom = (pool: PoolFacts): boolean => pool.occupied < pool.size;
/** The pool has shrunk, and closing what is already closing will not be enough. */
const hasSurplus = (pool: PoolFacts): boolean => pool.occupied - pool.closing > pool.size;
/** Some waiter has no connect or ping under way that will serve it, or `ready()` wants more connections. */
const needsConnect = (pool: PoolFacts): boolean =>
  (hasWaiter(pool) || pool.wanted > 0) &&
  hasRoom(pool) &&
  (pool.waiting > pool.coming || pool.open + pool.connecting < pool.wanted);

/** The pool machine's conditions. Each checkout asks several, so what is cheap to read and seldom so comes first. */
export const guards = {
  hasIdle: ({ event }) => event.idle > 0,
  hasWaiter: ({ event }) => hasWaiter(event),
  hasSurplus: ({ event }) => hasSurplus(event),
  hasSurplusIdle: ({ event }) => event.idle > 0 && hasSurplus(event),
  // A waiter may be left to a ping, but not to a connect, which can take much longer.
  canServeFromIdle: ({ event }) =>
    hasWaiter(event) && event.idle > 0 && event.waiting > event.coming - event.connecting,
  needsConnect: ({ event }) => needsConnect(event),
  newcomerNeedsConnect: ({ event }) => hasRoom(event) && event.waiting >= event.coming,
  canPreconnect: ({ event }) => event.vacant > 0 && hasRoom(event) && event.automaticReconnect,
  canConnectAtOnce: ({ event }) => hasRoom(event) && event.automaticReconnect && !event.rationed,
  // Every slot that no borrower has, or has just left, will serve a waiter through a connect or a ping.
  isQueueFull: ({ event }) =>
    event.waiting >= event.maxWaiting &&
    event.waiting - Math.max(0, event.size - event.held - event.cleaning) >= event.maxWaiting,
  reachedMaxWaiting: ({ event }) => event.waiting >= event.maxWaiting,
  isImpatient: ({ event }) => event.newcomerImpatient,
  isImpatientBehindBorrowers: ({ event }) =>
    event.newcomerImpatient && event.held + event.waiting >= event.size,
  hasImpatient: ({ event }) => event.impatient > 0,
  hasImpatientBehindBorrowers: ({ event }) => event.impatient > 0 && event.held >= event.size,
  isOverloaded: ({ event }) =>
    event.lateMs >= (event.sinceShedMs < BURST_MS ? RELAPSE_MS : BURST_MS) &&
    event.unservedMs >= SHED_AFTER_TARGETS * event.queueTargetMs,
  hasStalled: ({ event }) => event.stillMs >= STALL_MS && event.sinceStallMs >= BETWEEN_STALLS_MS,
  // A queue that moves is no outage, however many connects fail beside it.
  hasOutlastedOutage: ({ event }) => event.outageMs >= event.outageLimitMs,
  isUnderWay: ({ event }) => event.newcomerUnderWay,
  hasUnfinished: ({ event }) => event.unfinished > 0,
  hasExclusive: ({ event }) => event.exclusives > 0,
  hasCollectedAll: ({ event }) => event.held + event.cleaning === event.heldByCaller,
  isForced: ({ event }) => event.forced,
  hasCleared: ({ event }) => event.closing + event.cleaning === 0,
  hasUnwanted: ({ event }) =>
    event.waiting === 0 && event.vacant + event.occupied > event.held + event.cleaning + event.closing,
  isEmpty: ({ event }) => event.occupied + event.vacant + event.waiting === 0,
  mayNotConnect: ({ event }) => !event.automaticReconnect,
  mayRetryFirst: ({ event }) => event.retryFirstConnect && !event.failurePermanent,
  // A few callers may each have a connect of their own. A crowd would make a storm.
  hasFailedCrowd: ({ event }) => event.connecting === 0 && event.waiting > event.size + 1,
  isRationed: ({ event }) => event.rationed,
  hasNoRoomInSight: ({ event }) => event.rationed && !event.roomInSight,
  mustGiveWay: ({ event }) => event.owed,
  hasNoConnectUnderWay: ({ event }) => event.connecting === 0,
  // With a connection open, the waiters can still be served whatever the error was.
  isHopeless: ({ event }) => event.failurePermanent && event.open === 0,
} satisfies Record<string, Guard>;
