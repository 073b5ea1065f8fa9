import { endsWithinGrace } from '../shared/grace.js';
import type { Session } from './session.js';

/** Cleans a session, or gives false to have it closed. */
export async function resetSession(session: Session, wipe: boolean): Promise<boolean | 'session-kept'> {
  const { client, clean } = session;
  if (!(await endsWithinGrace(() => session.isLost || session.isAtRest)) || session.isLost) return false;
  // A raw HELLO may have changed the protocol under the driver.
  if (session.replaced) return false;

  if (wipe) {
    session.inMulti = session.watching = false;
    session.database = 0;
    // RESET, and then the driver's own handshake, which logs in and selects the database again.
    await client.reset();
    return true;
  }
  if (session.inMulti) await client.sendCommand(['DISCARD']);
  if (session.watching || client.isWatching) await client.unwatch();
  if (session.database !== clean.database) await client.select(clean.database);
  return 'session-kept';
}
