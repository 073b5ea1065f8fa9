import { activeQuery, isPipelined, isCursorOrStream, queuedQueries, type DriverQuery } from './driver.js';
import { abandon } from './left-open.js';
import type { Session } from './session.js';

const ignore = (): void => {};

/** Tells a query's caller, who hears no more of it. */
function fail(query: DriverQuery, error: unknown, { client }: Session): void {
  if (isCursorOrStream(query)) return query.handleError(error, client.connection);
  const { handleError } = query;
  // It cannot be replaced, as it is to have a prepared statement that has failed sent again.
  Object.defineProperty(query, 'handleError', { get: () => ignore, set: ignore });
  try {
    handleError.call(query, error, client.connection);
  } finally {
    query.callback = ignore;
  }
}

/** With `pipeline: true` the server may have later queries already, and a cancel could hit any of them. */
export function isAloneOnServer({ client, wire }: Session): boolean {
  return !isPipelined(client) || wire.unanswered <= 1;
}

/** Fails a query at once, wherever it has got to, and ends it on the server if that can be done safely. */
export function giveUp(query: DriverQuery, error: Error, session: Session): void {
  const queue = queuedQueries(session.client);
  const isRunning = activeQuery(session.client) === query;
  if (queue.includes(query)) queue.splice(queue.indexOf(query), 1);
  // First, as the caller may answer the failure with its next query.
  if (isRunning && isAloneOnServer(session)) session.canceller.cancel();
  if (isRunning && isCursorOrStream(query)) abandon(query, error, session);
  else fail(query, error, session);
}
