import type { EventEmitter } from 'node:events';
import type { Connection } from 'mysql2/promise';
import type { Lease } from '../../index.js';
import { nextTick } from '../../runtime/real-timers.js';
import { announce, type Lending } from '../drop-in/index.js';
import { borrowError } from './errors.js';

/** Calls one of the two, in the caller's async context. `failed` may throw, as a callback of the application's. */
export function borrow(
  lending: Lending<Connection>,
  granted: (lease: Lease<Connection>) => void,
  failed: (error: unknown) => unknown,
): void {
  const { watch } = lending;
  const { counts } = watch;
  if (watch.config.maxWaiting > 0 || counts.cleaning === 0) return ask(lending, granted, failed);
  // mysql2 would have that connection free by now, so `waitForConnections: false` must not refuse this caller yet.
  void watch.until(() => counts.idle > 0 || counts.cleaning === 0).then(() => ask(lending, granted, failed));
}

function ask(
  lending: Lending<Connection>,
  granted: (lease: Lease<Connection>) => void,
  failed: (error: unknown) => unknown,
): void {
  const { counts, config } = lending.watch;
  const { waiting } = counts;
  const lease = lending.borrow();
  const fail = (error: unknown): void => nextTick(failed, borrowError(error, config.maxWaiting));
  lease.then((given) => {
    try {
      granted(given);
    } catch (error) {
      // The connection can break between the grant and this turn.
      given[Symbol.dispose]();
      fail(error);
    }
  }, fail);
  // mysql2 does not count a caller for whom it is opening a connection.
  if (counts.waiting > Math.max(waiting, counts.coming) && lending.dropIn)
    announce(lending.dropIn as EventEmitter, 'enqueue');
}
