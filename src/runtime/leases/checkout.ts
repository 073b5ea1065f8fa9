import { CallersContext } from '../../views/index.js';
import type { LeaseEventType } from '../../machines/index.js';
import type { Observers } from '../observers.js';
import { closedError } from '../pool/closing.js';
import { reapForNewcomer, type Reapable } from '../reaper/reap.js';
import { watchAbort } from '../abort.js';
import type { Deadlines } from '../waiting/deadlines.js';
import { initialLeaseState } from './actions.js';
import { LeaseRecord, type Borrower, type LeaseHost, type LeaseOwner, type Particulars } from './record.js';
import { originOf, type Tracing } from './tracing.js';

/** The bounds of a wait, already checked. */
export interface Bounds {
  readonly timeoutMs?: number | undefined;
  readonly signal?: AbortSignal | undefined;
  readonly isWillingToShare?: boolean;
  /** It is part of work that began earlier, and that `close` waits for. */
  readonly isUnderWay?: boolean;
}

/** A borrower other than a caller of `checkout`. It gets the lease before the pool machine hears of it. */
export interface Applicant extends Borrower {
  applied(lease: LeaseRecord): void;
}

type Host = LeaseHost &
  Reapable & { readonly deadlines: Deadlines; readonly observers: Observers; readonly tracing: Tracing };

/** Every lease begins here. The caller has seen to it that `owner` is alive and the signal not aborted. */
export function checkout(
  pool: Host,
  owner?: LeaseOwner,
  bounds?: Bounds,
  applicant?: Applicant,
): Promise<Borrower> {
  const { config, steps, counts, actor } = pool;
  const particulars = hasParticulars(pool, bounds) ? particularsOf(pool, bounds) : undefined;
  steps.begin();
  const lease = new LeaseRecord(
    initialLeaseState(),
    pool,
    owner,
    bounds?.timeoutMs ?? config.checkoutTimeoutMs,
  );
  lease.particulars = particulars;
  if (actor.observer !== undefined) observe(lease, pool.observers);
  owner?.leases.add(lease);
  if (applicant !== undefined) (lease.borrower = applicant).applied(lease);

  if (config.minSize > 0) actor.send('WAKE');
  if (pool.polled.size > 0 || counts.forgotten > 0) reapForNewcomer(pool);
  counts.newcomerImpatient = lease.isImpatient;
  counts.newcomerUnderWay = particulars?.isUnderWay === true;
  // Reaping may just have found this very owner dead.
  if (lease.ending === undefined && !actor.send('CHECKOUT', lease)) lease.refuse(closedError(pool));

  const promise = promiseOf(lease, pool.deadlines);
  steps.end();
  return promise;
}

function hasParticulars({ config, tracing }: Host, bounds: Bounds | undefined): boolean {
  if (config.onCheckout || tracing.isOn) return true;
  return bounds !== undefined && Boolean(bounds.signal || bounds.isWillingToShare || bounds.isUnderWay);
}

function particularsOf({ config, tracing }: Host, bounds: Bounds | undefined): Particulars {
  return {
    signal: bounds?.signal,
    isWillingToShare: bounds?.isWillingToShare,
    isUnderWay: bounds?.isUnderWay,
    origin: tracing.isOn ? originOf(checkout) : undefined,
    context: config.onCheckout && new CallersContext('LeaseholdCheckout'),
  };
}

function observe(lease: LeaseRecord, observers: Observers): void {
  lease.observer = observers.tap<LeaseEventType>((each, event, move) =>
    each.leaseEvent?.(lease, event, move),
  );
}

/** A checkout that is answered at once pays for no closure and no timer. */
function promiseOf(lease: LeaseRecord, deadlines: Deadlines): Promise<Borrower> {
  if (lease.ending !== undefined) return Promise.reject(lease.endedError());
  if (lease.slot !== undefined && lease.slot.claimant !== lease) return resolvedPromise(lease.borrower!);
  deadlines.watch(lease);
  if (lease.particulars?.signal) watchAbort(lease.particulars.signal, lease);
  return pendingPromise(lease);
}

function resolvedPromise(borrower: Borrower): Promise<Borrower> {
  // Any read shows V8 the class, which saves it the search for a `then`: a tenth of a checkout.
  void borrower.constructor;
  return Promise.resolve(borrower);
}

function pendingPromise(lease: LeaseRecord): Promise<Borrower> {
  return new Promise((resolve) => (lease.resolve = resolve));
}
