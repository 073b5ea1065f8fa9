import { endsWithinGrace } from '../shared/grace.js';
import { ask, isAtRest } from './driver.js';
import type { Origin } from './origin.js';
import type { Session } from './session.js';
import { endTransaction } from './transactions.js';

/** The variable has one name or the other, by server and version. */
const READ_ONLY_SETTINGS =
  "SHOW VARIABLES WHERE Variable_name IN ('tx_read_only', 'transaction_read_only') AND Value = 'ON'";

/** Logging in again, unlike a reset, also restores the user and the database. */
async function logInAgain(session: Session, { keepsRole, setUp }: Origin): Promise<boolean> {
  if (setUp === undefined) return false;
  const { connection, core } = session;
  session.config.restore();
  if (keepsRole && session.roleSet) await connection.query('SET ROLE NONE');
  session.roleSet = false;
  await connection.changeUser({});
  session.database = core.config.database || undefined;
  for (const sql of setUp) await connection.query(sql);
  return true;
}

async function putBack(session: Session, needsRollback: boolean): Promise<void> {
  const { connection, clean } = session;
  // First, because the next two would commit.
  if (needsRollback) await endTransaction(connection, session, 'ROLLBACK');
  if (session.tablesLocked) await connection.query('UNLOCK TABLES');
  if (session.autocommit !== clean.autocommit)
    await connection.query(`SET autocommit = ${+clean.autocommit}`);
  if (session.database !== clean.database)
    await connection.query(`USE ${connection.escapeId(clean.database!)}`);
  session.database = clean.database;
}

/** Cleans a session, or gives false to have it closed, which also ends a query that outlasts its grace. */
export async function resetSession(
  session: Session,
  origin: Origin,
  needsWipe: () => boolean,
): Promise<boolean | 'session-kept'> {
  const { connection, core, clean } = session;
  if (!(await endsWithinGrace(() => session.isLost || isAtRest(core))) || session.isLost) return false;

  // No statement leads back to having no database.
  const startsOver = needsWipe() || session.replaced || (!clean.database && session.database !== undefined);
  const needsRollback = session.needsRollback;
  session.transaction = undefined;
  session.statusUnknown = session.nextTransactionSet = false;
  for (const statement of session.statements.values()) statement.close();

  if (!startsOver) await putBack(session, needsRollback);
  else if (!(await logInAgain(session, origin))) return false;
  session.tablesLocked = false;

  // Still read-only outside the borrower's transaction: a new connection may reach the new primary.
  if (session.writeRefused && (await ask(connection, READ_ONLY_SETTINGS)).length > 0) return false;
  session.writeRefused = false;
  return startsOver || 'session-kept';
}
