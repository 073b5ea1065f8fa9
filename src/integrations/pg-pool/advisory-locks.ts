import type pg from 'pg';
import { sessionOf } from '../../adapters/pg/session.js';
import { withinLimit } from './cleaning.js';

const OWN_LOCKS = `SELECT FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid()`;

/** True while the server is being asked. */
const answers = new WeakMap<pg.Client, boolean>();

async function askForLocks(client: pg.Client): Promise<boolean> {
  const session = sessionOf(client)!;
  // Nobody is left to commit it, and its own locks look like the session's.
  if (session.transaction.isOpen) await session.query('ROLLBACK');
  return (await session.query(OWN_LOCKS)).length > 0;
}

/**
 * Whether a client that nobody can reach any more may hold an advisory lock, as a leader's does for life. Only the
 * server knows: a function can take one, and `pg_try_advisory_lock` can fail. So the first call asks it.
 */
export function mayHoldAdvisoryLock(client: pg.Client): boolean {
  if (answers.has(client)) return answers.get(client)!;
  answers.set(client, true);
  void withinLimit(askForLocks(client))
    .catch(() => false)
    .then((isHeld) => answers.has(client) && answers.set(client, isHeld === true));
  return true;
}

/** The client is about to have a new borrower. */
export function forgetAdvisoryLocks(client: pg.Client): void {
  answers.delete(client);
}
