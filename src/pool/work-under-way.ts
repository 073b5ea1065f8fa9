import type { LeaseRecord } from '../runtime/lender.js';
import { collectionTimeoutMs } from '../runtime/resolve-config.js';
import type { PoolWatch } from '../runtime/watch.js';
import { innermostBlock, placeOf } from '../scopes/block.js';
import { currentScope } from '../scopes/scope.js';

/** A lease that the running code cannot leave without splitting its work. */
export interface Tie {
  /** Its pool's {@link PoolWatch.identity}. */
  readonly pool: object;
  /** Undefined under a pin, where all borrowers are on one connection, and for work that began on an earlier lease. */
  readonly lease: object | undefined;
}

function hasOpenTransaction(lease: LeaseRecord): boolean {
  const { config, events } = lease.host;
  const isOpen = (): boolean => Boolean(config.adapter.transactions?.isOpen?.(lease.slot!.connection));
  return lease.is('held') && events.attempt(isOpen, false);
}

/** Of the blocks that it is in, or whose transaction would refuse it, and of a BEGIN on a sticky connection. */
export function tiesOfRunningCode(): Tie[] {
  const scope = currentScope();
  const ties: Tie[] = [];
  for (const { lender } of scope?.blocks ?? []) {
    const block = innermostBlock(lender, scope);
    if (!block || !placeOf(block, scope)) continue;
    const { pin, isRetried, record } = block.lease;
    ties.push({ pool: lender, lease: pin || isRetried ? undefined : record });
  }
  for (const lease of scope?.owner?.leases ?? [])
    if (lease.is('byOwner') && hasOpenTransaction(lease)) ties.push({ pool: lease.host, lease });
  return ties;
}

/** The timeout of a `close` that is given none. */
export const usualCloseTimeoutMs = ({ config }: PoolWatch): number =>
  collectionTimeoutMs(config.checkoutTimeoutMs);

/** Closes a pool, but has its timeout start again for as long as a block or a transaction is under way. */
export async function closeAfterItsWork(watch: PoolWatch): Promise<void> {
  const isAtWork = (lease: LeaseRecord): boolean => lease.blocks > 0 || hasOpenTransaction(lease);
  const wait = (): void => {
    timer = watch.setTimer(review, usualCloseTimeoutMs(watch));
  };
  const review = (): void => (watch.leases().some(isAtWork) ? wait() : void watch.close(0));
  let timer: { cancel(): void } | undefined;
  wait();
  await watch.close(Infinity);
  timer?.cancel();
}
