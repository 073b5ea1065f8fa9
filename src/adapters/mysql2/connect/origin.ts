import { SqlReader } from '../../../sql/reader.js';
import { readCounters } from '../counters.js';
import { ask, isRefusal } from '../driver.js';
import type { Session } from '../session.js';
import { TURN_ON_TRACKERS } from '../trackers.js';
import { isOff } from './server-role.js';

/** Tells one run of one server from any other. A short UUID holds the time of the server's start. */
export const SERVER_RUN =
  "CONCAT_WS(' ', @@hostname, @@port, @@datadir, UUID_SHORT() >> 24, RIGHT(UUID(), 12))";

const FACTS = `SELECT ${SERVER_RUN}, CONNECTION_ID(), @@version, @@sql_mode, @@init_connect, @@read_only`;

/** What a session was at its login, and where. */
export interface Origin {
  /** The value of `SERVER_RUN`, if the session is a thread of its own there. */
  readonly serverRun?: string | undefined;
  /** The server said that it was not read-only. */
  readonly wasWritable: boolean;
  /** MariaDB keeps a role even over a new login. */
  readonly keepsRole: boolean;
  /** The statements that make a new login on this socket equal the first. Undefined if none can. */
  readonly setUp: readonly string[] | undefined;
}

/** A new login does not run `init_connect`. Only plain SETs are safe to run again in its place. */
async function replayOf({ core, state }: Session, initConnect: string): Promise<string[] | undefined> {
  const reader = new SqlReader(initConnect, 'mysql', state.escapes);
  const statements: string[] = [];
  while (reader.nextStatement()) {
    if (!reader.is('SET') || reader.isConditional) return undefined;
    statements.push(initConnect.slice(reader.start, reader.finishStatement()));
  }
  if (statements.length === 0) return [];
  const counters = await readCounters(core);
  if (counters.size === 0 || reader.isAmbiguous) return undefined;
  // The server does not run it for an administrator.
  const ran = counters.get('Com_set_option') ?? 0;
  return ran === statements.length ? statements : ran === 0 ? [] : undefined;
}

/** Its answer also brings the first status that counts, since `init_connect` runs after the login. */
async function readOrigin(session: Session): Promise<Origin> {
  const { connection, core } = session;
  let facts: (string | null)[];
  try {
    [facts = []] = await ask(core, FACTS);
  } catch (error) {
    // Not every server that speaks this protocol has these functions.
    if (!isRefusal(error)) throw error;
    await connection.ping();
    return { wasWritable: false, keepsRole: false, setUp: [] };
  }
  const [serverRun, threadId, version, sqlMode, initConnect, readOnly] = facts;
  const isMariadb = /mariadb/i.test(version ?? '');
  const replay = await replayOf(session, initConnect ?? '');
  // MariaDB forgets the IGNORE_SPACE that the driver asked for in its handshake.
  const mode =
    isMariadb && sqlMode?.includes('IGNORE_SPACE') ? [`SET sql_mode = ${connection.escape(sqlMode)}`] : [];
  return {
    // A proxy that gives out ids of its own may lend the thread to others.
    serverRun: Number(threadId) === core.threadId ? (serverRun ?? undefined) : undefined,
    wasWritable: isOff(readOnly),
    keepsRole: isMariadb,
    setUp: replay && [...mode, ...replay],
  };
}

/** Each login starts without trackers. A proxy may take the statement and yet pass on no report. */
async function startTracking({ core, state, counters }: Session, origin: Origin): Promise<void> {
  counters.areOwn = origin.serverRun !== undefined;
  // An `init_connect` that is more than SETs may have moved them.
  if (origin.setUp) counters.restart();
  state.hasReported = false;
  try {
    await ask(core, TURN_ON_TRACKERS);
    state.isTracked = state.hasReported;
  } catch (error) {
    if (!isRefusal(error)) throw error;
    state.statusUnknown = false;
  }
}

export async function afterFirstLogin(session: Session): Promise<Origin> {
  const origin = await readOrigin(session);
  await startTracking(session, origin);
  return origin;
}

/** Logging in again, unlike a reset, also restores the user and the database. Gives false if it cannot be done. */
export async function logInAgain(session: Session, origin: Origin): Promise<boolean> {
  if (origin.setUp === undefined) return false;
  const { connection, core, state } = session;
  session.config.restore();
  if (origin.keepsRole && state.changed) await ask(core, 'SET ROLE NONE');
  await connection.changeUser({});
  state.database = core.config.database || undefined;
  for (const sql of origin.setUp) await ask(core, sql);
  await startTracking(session, origin);
  return true;
}
