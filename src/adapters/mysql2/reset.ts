import { endsWithinGrace } from '../shared/grace.js';
import { logInAgain, type Origin } from './connect/origin.js';
import { ask } from './driver.js';
import type { Session } from './session.js';

/** The variable has one name or the other, by server and version. */
const READ_ONLY_SETTINGS =
  "SHOW VARIABLES WHERE Variable_name IN ('tx_read_only', 'transaction_read_only') AND Value = 'ON'";

async function putBack(session: Session, needsRollback: boolean): Promise<void> {
  const { connection, core, state, clean } = session;
  // First, because the next two would commit.
  if (needsRollback) await ask(core, 'ROLLBACK');
  // With `completion_type` set to CHAIN, ending one transaction begins the next.
  if (state.inTransaction) await ask(core, 'ROLLBACK AND NO CHAIN');
  if (state.tablesLocked) await ask(core, 'UNLOCK TABLES');
  if (state.autocommit !== clean.autocommit) await ask(core, `SET autocommit = ${+clean.autocommit}`);
  if (state.database !== clean.database) await ask(core, `USE ${connection.escapeId(clean.database!)}`);
  if (session.showsInsertId) await ask(core, 'DO LAST_INSERT_ID(0)');
  state.database = clean.database;
}

/** Cleans a session, or gives false to have it closed, which also ends a query that outlasts its grace. */
export async function resetSession(
  session: Session,
  origin: Origin,
  needsWipe: () => boolean,
): Promise<boolean | 'session-kept'> {
  const { core, state, clean } = session;
  if (session.isLost || !(await endsWithinGrace(() => session.isLost || session.isAtRest)) || session.isLost)
    return false;

  const { needsRollback } = session;
  session.transaction = undefined;
  for (const statement of session.statements.values()) statement.close();
  // No statement leads back to having no database.
  const mustStartOver = (): boolean => needsWipe() || state.replaced || (!clean.database && !!state.database);
  if (!mustStartOver()) await putBack(session, needsRollback);
  // Asked again, since the answers to that may have brought reports.
  const startsOver = mustStartOver();
  if (startsOver && !(await logInAgain(session, origin))) return false;
  state.tablesLocked = state.nextTransactionSet = state.hasInsertId = false;

  // Still read-only outside the borrower's transaction: a new connection may reach the new primary.
  if (state.writeRefused && (await ask(core, READ_ONLY_SETTINGS)).length > 0) return false;
  state.writeRefused = false;
  return startsOver || 'session-kept';
}
