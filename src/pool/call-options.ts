import type { TransactionOptions } from '../runtime/adapter.js';
import * as is from '../runtime/checks.js';
import type { Numeric } from '../runtime/config.js';
import { anOwner, type Owner, type OwnerRecord } from '../scopes/owner.js';

/** What bounds the wait for a connection. Neither has any effect once the wait is over. */
export interface WaitOptions {
  /** Default: the pool's `checkoutTimeoutMs`. 0: never queue behind other borrowers. */
  timeoutMs?: Numeric;
  /** Gives up the wait, and rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
}

/** The options of {@link Pool.withConnection} and {@link Pool.transaction} that run the function again. */
export interface RetryOptions {
  /**
   * How often the function may run again. Default 0. A transaction does after a deadlock or a serialization
   * failure, and a block after it lost its connection. Neither does inside a transaction.
   */
  retries?: Numeric;
}

/** The options of {@link Pool.checkout}. */
export interface CheckoutOptions extends WaitOptions {
  /** Default: the current live owner, if any. `null`: none, so the lease outlives the current owner. */
  owner?: Owner | null | undefined;
}

/** The options of {@link Pool.disconnect} and {@link Pool.clearReloadableConnections}. */
export interface ExclusiveOptions {
  /** True steals the connections that have not come back in time, where false throws. */
  force?: boolean | undefined;
}

/** The options of {@link Pool.ready}. */
export interface ReadyOptions {
  /** How long to wait. Default: the pool's `checkoutTimeoutMs`. */
  timeoutMs?: Numeric;
}

/** The options of {@link Pool.close}. */
export interface CloseOptions {
  /** How long leases and waiters may take to finish. Default: twice `checkoutTimeoutMs`. A second call can shorten it. */
  timeoutMs?: Numeric;
}

const LEVELS = ['read uncommitted', 'read committed', 'repeatable read', 'serializable'] as const;

/** Also takes the spellings of SQL and of Rails, such as `REPEATABLE READ` and `repeatable_read`. */
const isolation: is.Check<TransactionOptions['isolation']> = (value, key) => {
  const letters = typeof value === 'string' ? value.toLowerCase().replace(/[\s_-]/g, '') : '';
  const level = LEVELS.find((each) => each.replace(' ', '') === letters);
  if (!level) throw is.invalid(key, `one of '${LEVELS.join("', '")}'`, value);
  return level;
};

export const WAIT = { timeoutMs: is.duration, signal: is.abortSignal };
export const CHECKOUT = {
  ...WAIT,
  owner: (value: unknown, key: string): OwnerRecord | null => (value === null ? null : anOwner(value, key)),
};
export const BLOCK = { ...WAIT, retries: is.count };
export const TRANSACTION = { ...BLOCK, isolation, readOnly: is.flag };
export const EXCLUSIVE = { force: is.flag };
export const READY = { timeoutMs: is.duration };
export const CLOSE = { timeoutMs: is.duration };

const ADVICE = {
  checkoutTimeoutMs: 'use timeoutMs',
  isolationLevel: 'use isolation',
  accessMode: 'use readOnly',
  retry: 'use retries',
  maxRetries: 'use retries',
  allowRetry: 'use retries',
};

export function check<Known extends is.Checks>(
  method: string,
  options: unknown,
  checks: Known,
): is.Checked<Known> {
  return is.checkOptions(method, options, checks, ADVICE);
}
