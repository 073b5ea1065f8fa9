import { poolChart } from '../../machines/pool.js';
import type { Allowance } from '../allowance.js';
import { QueueFullError, UsageError } from '../errors.js';
import { once } from '../once.js';
import { compile, type Action, type ActionName } from '../interpreter/table.js';
import type { LeaseRecord as Waiter } from '../leases/record.js';
import type { Tracing } from '../leases/tracing.js';
import { addSlots, preconnect } from '../reaper/chores.js';
import type { Reapable } from '../reaper/reap.js';
import type { Reaping } from '../reaper/reaper.js';
import { collectionTimeoutMs } from '../resolve-config.js';
import type { Slot, SlotHost } from '../slots/slot.js';
import type { Alarm } from '../steps.js';
import type { LongWaits } from '../waiting/long-waits.js';
import { closedError, evictAll, retireUnwanted } from './closing.js';
import type { Connector } from './connector.js';
import { Diagnosis, type Diagnosable } from './diagnosis.js';
import type { Evidence } from './evidence.js';
import { clear, type Exclusive } from './exclusive.js';
import type { Readiness } from './readiness.js';

/** What the pool machine's actions work on. */
export interface PoolParts extends Reapable, Pick<SlotHost, 'events' | 'deadlines'> {
  readonly connector: Connector;
  readonly readiness: Readiness;
  readonly evidence: Evidence;
  readonly longWaits: LongWaits;
  /** The first is running; the others await their turn. */
  readonly exclusives: Exclusive[];
  /** Ends the wait of an exclusive operation, or of `close`. */
  readonly deadline: Alarm;
  readonly warmUp: Alarm;
  readonly reaping: Reaping;
  readonly tracing: Tracing;
  readonly allowance: Allowance | undefined;
  readonly pinner: { share(waiter: Waiter): void } | undefined;
}

/** Lets the checkouts that woke the pool connect first; often they open all that `minSize` asks for. */
const WARM_UP_DELAY_MS = 50;

/** Refuses each waiter with a timeout of 0, other than the first `served` in the queue. */
function refuseImpatient(pool: PoolParts, served: number): void {
  if (pool.queue.impatient === 0) return;
  const diagnosis = new Diagnosis(pool);
  for (const waiter of [...pool.queue].slice(served)) {
    if (waiter.isImpatient) waiter.refuse(diagnosis.ofCheckout(waiter.since));
  }
}

function queueFullError({ events, config }: PoolParts): QueueFullError {
  return new QueueFullError(
    `${events.label} has no connection to lend, and its queue is full (maxWaiting is ${config.maxWaiting}). ` +
      events.reword('Try again later, or raise size or maxWaiting.'),
  );
}

function overloadError(pool: Diagnosable, since: number): QueueFullError {
  const { events, config, steps } = pool;
  const { advice, options } = Diagnosis.ofOverload(pool, since);
  return new QueueFullError(
    `${events.label} is overloaded, and refused this caller after ${Math.round(steps.now - since)} ms: waits have ` +
      `stayed above queueTargetMs (${config.queueTargetMs}) for a second. ${advice}`,
    options,
  );
}

function startDeadline(pool: PoolParts, delayMs: number): void {
  pool.deadline.set(delayMs, () => pool.actor.send('DEADLINE'));
}

function takeExclusive(pool: PoolParts): Exclusive {
  pool.steps.changes++;
  return pool.exclusives.shift()!;
}

const actions: Record<ActionName<typeof poolChart>, Action<PoolParts>> = {
  enqueue: (pool, waiter: Waiter) => pool.queue.push(waiter),
  requestIdle: ({ idle: { slots } }) => slots[slots.length - 1]!.send('REQUEST'),
  requestConnect: (pool) => pool.actor.send('NEED_CONNECTION'),
  refuseQueueFull: (pool, waiter: Waiter) => waiter.refuse(queueFullError(pool), 'queue-full'),
  refuseBusy: (pool, waiter: Waiter) => waiter.refuse(new Diagnosis(pool).ofCheckout(waiter.since)),
  refuseClosed: (pool, waiter: Waiter) => waiter.refuse(closedError(pool)),
  refuseImpatient: (pool) => refuseImpatient(pool, 0),
  refuseUnservedImpatient: (pool) => refuseImpatient(pool, pool.counts.coming),
  refuseNotEstablished: (pool) => pool.connector.refuseNewest(),
  sharePin: (pool) => pool.pinner!.share(pool.queue.first!),

  refuseOverdue(pool) {
    const waiter = pool.longWaits.oldestUnserved!;
    pool.longWaits.shedAt = pool.steps.now;
    waiter.refuse(overloadError(pool, waiter.since), 'overload');
  },
  refuseForOutage: ({ queue, connector }) =>
    queue.first!.refuse(connector.lastFailure!.cause, 'connect-failed'),
  reportStall(pool) {
    pool.longWaits.stalledAt = pool.steps.now;
    new Diagnosis(pool).reportStall(pool.queue.first!.since);
  },

  handOver: (_, slot: Slot) => slot.send('REQUEST'),
  keepIdle(pool, slot: Slot) {
    slot.trustUntilSilent();
    pool.idle.add(slot);
  },
  pingIdle: ({ idle: { slots } }) => slots[slots.length - 1]!.send('VERIFY'),
  retireSurplus: (_, slot: Slot) => slot.retire('surplus'),
  retireOldestIdle: (pool) => pool.idle.slots[0]!.retire('surplus'),
  retireForClose: (_, slot: Slot) => slot.retire('pool-closed'),

  startCollecting: (pool) => startDeadline(pool, collectionTimeoutMs(pool.config.checkoutTimeoutMs)),
  cancelDeadline: (pool) => pool.deadline.cancel(),
  clear(pool) {
    const exclusive = pool.exclusives[0]!;
    if (exclusive.method === 'disconnect') pool.actor.send('REST');
    clear(pool, exclusive);
  },
  finishExclusive: (pool) => takeExclusive(pool).resolve(),
  failExclusive(pool) {
    const exclusive = takeExclusive(pool);
    exclusive.reject(new Diagnosis(pool).ofExclusive(exclusive.method, exclusive.since));
  },
  refuseExclusive(pool) {
    const exclusive = takeExclusive(pool);
    exclusive.reject(
      new UsageError(
        `${pool.events.label} is pinned, so ${exclusive.method}() cannot collect its connection. ` +
          'Release the pin first, or pass { force: true }.',
      ),
    );
  },
  startDraining(pool, timeoutMs: number) {
    startDeadline(pool, timeoutMs);
    pool.readiness.fail(closedError(pool));
    pool.actor.send('REST');
  },
  hastenDeadline(pool, timeoutMs: number) {
    if (timeoutMs < pool.deadline.leftMs) startDeadline(pool, timeoutMs);
  },
  retireUnwanted,
  evictAll,
  finishClosing(pool) {
    pool.deadlines.stop();
    pool.reaping.stop();
    pool.connector.endHanging();
    // Whatever they were to close is closed.
    for (const exclusive of pool.exclusives.splice(0)) exclusive.resolve();
  },

  openConnection: (pool) => pool.actor.send('OPEN'),
  openSocket(pool) {
    pool.allowance?.take();
    pool.connector.open();
  },
  askForRoom: (pool) => pool.allowance!.ask(),
  giveWay(pool, slot: Slot) {
    pool.allowance!.giveWay();
    slot.retire('surplus');
  },
  failAll(pool, error: unknown) {
    do pool.connector.failOldest(error);
    while (pool.queue.length > 0);
  },
  failOldest: (pool, error: unknown) => pool.connector.failOldest(error),
  reportFailure: (pool, error: unknown) => pool.events.emit('error', error),
  startBackoff: (pool) => pool.connector.startBackoff(),
  cancelBackoff: (pool) => pool.connector.cancelBackoff(),

  scheduleWarmUp: (pool) => pool.warmUp.set(WARM_UP_DELAY_MS, () => preconnect(pool))?.unref(),
  cancelWarmUp: (pool) => pool.warmUp.cancel(),
  addSlots,
};

export const initialPoolState = once(() => compile(poolChart, actions));
