import { endsWithinGrace } from '../shared/grace.js';
import type { Session } from './session.js';

async function wipe(session: Session): Promise<boolean> {
  if (session.changedForGood) return false;
  const { client } = session;
  session.inMulti = session.watching = session.isEstablished = false;
  session.database = 0;
  // RESET ends the tracking of what is cached, and older versions keep it all the same.
  client.clientSideCache?.invalidate(null);
  // RESET, and then the driver's own handshake, which logs in and selects a database again.
  await client.reset();
  // In older versions that is the one that the borrower chose.
  const database = client.options.database ?? 0;
  if (session.database !== database) await client.select(database);
  return true;
}

/** Cleans a session, or gives false to have it closed. */
export async function resetSession(session: Session, needsWipe: boolean): Promise<boolean | 'session-kept'> {
  const { client, clean } = session;
  if (!(await endsWithinGrace(() => session.isLost || session.isAtRest)) || session.isLost) return false;
  // A raw HELLO may have changed the protocol under the driver.
  if (session.replaced) return false;

  if (needsWipe) return wipe(session);
  if (session.inMulti) await client.sendCommand(['DISCARD']);
  if (session.watching || client.isWatching) await client.unwatch();
  if (session.database !== clean.database) await client.select(clean.database);
  return 'session-kept';
}
