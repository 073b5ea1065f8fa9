import { closeSocket } from '../../shared/socket.js';
import { isAtRest, isClosing, sqlOf, type Core } from '../driver.js';

/**
 * Closes a connection in any condition. The server does not notice a closed socket while it runs a query, and
 * would hold its locks until the end, so that query is ended by `kill`.
 */
export async function disconnect(core: Core, kill?: (what: 'CONNECTION') => Promise<unknown>): Promise<void> {
  const { stream } = core;
  if (isAtRest(core) && !core._paused && !isClosing(core)) return closeSocket(stream, () => core.end());

  const isRunningQuery = sqlOf(core._command) !== '';
  // Not from inside one of the driver's callbacks, where a borrower may have checked the connection in.
  await Promise.resolve();
  const closed = closeSocket(stream, () => stream.destroy());
  // Once told to close, mysql2 would leave the commands in flight unanswered for ever.
  if (!isAtRest(core))
    core._handleFatalError(new Error('The pool closed the connection with work in flight.'));
  await closed;
  if (isRunningQuery) await kill?.('CONNECTION');
}
