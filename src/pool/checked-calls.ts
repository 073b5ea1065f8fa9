// The methods of a pool that have more to check than the types of their options.
import { UsageError } from '../runtime/errors.js';
import type { Exclusive } from '../runtime/pool/exclusive.js';
import type { Runtime } from '../runtime/runtime.js';
import { boundsIn, currentOwner, currentScope, enclosingBlock } from '../scopes/scope.js';
import { releaseSticky } from '../scopes/sticky.js';
import * as call from './call-options.js';
import { withSettings } from './settings.js';

export function runWithSettings<T>(
  runtime: Runtime,
  given: unknown,
  work: () => T | PromiseLike<T>,
): Promise<T> {
  if (runtime.config.adapter.takesSettings)
    return withSettings({ key: runtime, covers: (pool) => pool === runtime }, given, work);
  return Promise.reject(
    new UsageError(
      `${runtime.events.label} cannot run withSettings(), because its adapter does not say "takesSettings". ` +
        'Use pgAdapter, or set what you need in onCheckout.',
    ),
  );
}

export function checkout(runtime: Runtime): Promise<unknown> {
  const scope = currentScope();
  return scope ? runtime.checkout(currentOwner(scope), boundsIn(runtime, scope)) : runtime.checkout();
}

/** What the caller of `close` holds would keep it waiting for itself. */
export function letGoOfOwnWork(runtime: Runtime): void {
  const scope = currentScope();
  if (scope?.owner) releaseSticky(runtime, scope.owner);
  for (const sequel of scope?.sequels ?? []) if (sequel.lender === runtime) sequel.end();
}

export function checkoutWith(runtime: Runtime, given: call.CheckoutOptions): Promise<unknown> {
  try {
    const options = call.check('checkout', given, call.CHECKOUT);
    const { owner = currentOwner(), signal } = options;
    if (signal?.aborted) return Promise.reject(signal.reason);
    if (options.owner?.alive === false) return Promise.reject(options.owner.refusal());
    return runtime.checkout(owner ?? undefined, boundsIn(runtime, currentScope(), options));
  } catch (error) {
    return Promise.reject(error);
  }
}

export async function runExclusive(
  runtime: Runtime,
  method: Exclusive['method'],
  options: unknown,
): Promise<void> {
  const { force = false } = call.check(method, options, call.EXCLUSIVE);
  const scope = currentScope();
  if (enclosingBlock(runtime, scope)?.isRunning) {
    throw new UsageError(
      `${method}() needs every connection, so it cannot run inside a block of the same pool. ` +
        'Call it after the block has returned.',
    );
  }
  return runtime.runExclusive(method, force, scope?.owner);
}
