import { AsyncResource } from 'node:async_hooks';
import type { Hold } from '../blocks/hold.js';
import { check, CHECKOUT, type CheckoutOptions } from '../call-options.js';
import type { Lease } from '../leases/lease.js';
import type { Owner } from '../owners/owner.js';
import { currentOwner } from '../owners/scope.js';
import { closedError } from '../pool/closing.js';
import type { Core } from '../pool/core.js';
import { reapForNewcomer } from '../reaper/reap.js';
import { Waiter, type Request } from './waiter.js';

/** The bounds of a wait, already checked. */
export interface Bounds {
  readonly timeoutMs?: number | undefined;
  readonly signal?: AbortSignal | undefined;
}

function requestOf(core: Core, owner?: Owner, signal?: AbortSignal, hold?: Hold): Request | undefined {
  const { leakWarningMs, onCheckout } = core.config;
  if (!owner && !signal && !hold && !onCheckout && leakWarningMs === Infinity) return undefined;
  const origin = leakWarningMs === Infinity ? undefined : {};
  if (origin) Error.captureStackTrace(origin, checkout);
  return { owner, signal, hold, origin, context: onCheckout && new AsyncResource('LeaseholdCheckout') };
}

/** Every lease begins here. The caller has seen to it that `owner` is alive and the signal not aborted. */
export function checkout(core: Core, owner?: Owner, bounds?: Bounds, hold?: Hold): Promise<Lease<unknown>> {
  const request = requestOf(core, owner, bounds?.signal, hold);
  core.beginStep();
  const waiter = Waiter.begin(core, bounds?.timeoutMs ?? core.config.checkoutTimeoutMs, request);
  if (core.config.minSize > 0) core.actor.send('WAKE');
  if (core.polledLoans > 0 || core.census.forgotten > 0) reapForNewcomer(core);
  core.census.newcomerImpatient = waiter.isImpatient;
  // Reaping may just have found this very owner dead.
  if (owner?.ending !== undefined) waiter.refuse(owner.refusal());
  else if (!core.actor.send('CHECKOUT', waiter)) waiter.refuse(closedError(core));
  const promise = waiter.promise();
  core.endStep();
  return promise;
}

/** `checkout`, with options as the caller gave them. */
export function checkoutWith(core: Core, given: CheckoutOptions): Promise<Lease<unknown>> {
  try {
    const options = check('checkout', given, CHECKOUT);
    const { owner = currentOwner(), signal } = options;
    if (signal?.aborted) return Promise.reject(signal.reason);
    if (options.owner?.alive === false) return Promise.reject(options.owner.refusal());
    return checkout(core, owner ?? undefined, options);
  } catch (error) {
    return Promise.reject(error);
  }
}
