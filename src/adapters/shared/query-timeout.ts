import type { Link } from '../../runtime/adapter.js';
import { QueryTimeoutError } from '../../runtime/errors.js';
import { afterPoll } from '../../runtime/real-timers.js';
import type { AdapterSettings } from './config/options.js';

/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** The limit on one connection's queries, or Infinity. The adapter's own option wins over the pool's. */
export function queryTimeoutOf(
  settings: AdapterSettings,
  { queryTimeoutMs }: Pick<Link, 'queryTimeoutMs'>,
): number {
  return settings.queryTimeoutMs ?? queryTimeoutMs ?? Infinity;
}

export function queryTimeoutError(limitMs: number): QueryTimeoutError {
  return new QueryTimeoutError(
    `The query got no answer within queryTimeoutMs (${limitMs} ms), and was given up. ` +
      'If it was a write, it may still have taken effect.',
  );
}

/**
 * Calls `expire` after `limitMs`, unless the function that it returns is called first. The sockets are read once
 * more before that, so an answer that came while the event loop was stalled is not taken for a missing one.
 */
export function startDeadline(limitMs: number, expire: () => void): () => void {
  let isStopped = false;
  const timer = setTimeout(() => afterPoll(() => isStopped || expire()), Math.min(limitMs, LONGEST_TIMER_MS));
  return () => {
    isStopped = true;
    clearTimeout(timer);
  };
}
