// Applications match on the messages and codes of mysql2's pool, so the pool's errors get those, and keep their class.
import { LeaseEndedError, PoolClosedError, QueueFullError } from '../../runtime/errors.js';

function reword(error: Error, message: string, code: string): Error {
  // An application's `prepareStackTrace` may give anything.
  if (typeof error.stack === 'string') error.stack = error.stack.replace(error.message, () => message);
  return Object.assign(error, { message, code });
}

export const closedError = (): Error =>
  Object.assign(new PoolClosedError('Pool is closed.') as Error, { code: undefined });

/** For a caller who got no connection. */
export function borrowError(error: unknown, maxWaiting: number): unknown {
  if (error instanceof PoolClosedError) return closedError();
  // mysql2 has nothing like `queueTargetMs`.
  if (!(error instanceof QueueFullError) || error.message.includes('queueTargetMs')) return error;
  return maxWaiting === 0
    ? reword(error, 'No connections available.', 'POOL_CONNLIMIT')
    : reword(error, 'Queue limit reached.', 'POOL_ENQUEUELIMIT');
}

/** For a call on a connection whose lease has ended. Code that reconnects looks at `fatal`. */
export function describeEnd(error: Error): void {
  if (!(error instanceof LeaseEndedError) || error.reason === 'released') return;
  reword(error, `Can't add new command when connection is in closed state. ${error.message}`, error.code);
  Object.assign(error, { fatal: true });
}
