import type pg from 'pg';
import { holdsAdvisoryLock } from '../../adapters/pg/for-drop-in.js';
import { withinLimit } from '../drop-in/index.js';

/** True while the server is being asked. */
const answers = new WeakMap<pg.Client, boolean>();

/**
 * Whether a client that nobody can reach any more may hold an advisory lock, as a leader's does for life. Only the
 * server knows: a function can take one, and `pg_try_advisory_lock` can fail. So the first call asks it.
 */
export function mayHoldAdvisoryLock(client: pg.Client): boolean {
  if (answers.has(client)) return answers.get(client)!;
  answers.set(client, true);
  void withinLimit(holdsAdvisoryLock(client))
    .catch(() => false)
    .then((isHeld) => answers.has(client) && answers.set(client, isHeld === true));
  return true;
}

/** The client is about to have a new borrower. */
export function forgetAdvisoryLocks(client: pg.Client): void {
  answers.delete(client);
}
