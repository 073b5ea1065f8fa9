import type { Socket } from 'node:net';
import type pg from 'pg';

/** A query as pg's client holds it: its own `Query`, or a cursor or COPY stream that the borrower made. */
export interface DriverQuery {
  text?: unknown;
  submit: (connection: pg.Connection) => unknown;
  handleError: (error: unknown, connection: pg.Connection) => void;
}

/** The parts of pg's client that its types leave out. No other file names them. */
interface Internals {
  readyForQuery?: boolean;
  processID: number;
  secretKey: number;
  _ending: boolean;
  _activeQuery?: DriverQuery | null;
  _queryQueue?: DriverQuery[];
  _sentQueryQueue?: DriverQuery[];
  // Older versions of pg have the same two without the underscore.
  activeQuery?: DriverQuery | null;
  queryQueue: DriverQuery[];
  connection: { parsedStatements: object };
}

function internals(client: pg.Client): Internals {
  return client as unknown as Internals;
}

export function socketOf(client: pg.Client): Socket {
  return client.connection.stream as Socket;
}

export function activeQuery(client: pg.Client): DriverQuery | undefined {
  const inner = internals(client);
  return (inner._queryQueue ? inner._activeQuery : inner.activeQuery) ?? undefined;
}

/** The queries that have not been sent yet. This is the client's own array. */
export function queuedQueries(client: pg.Client): DriverQuery[] {
  return internals(client)._queryQueue ?? internals(client).queryQueue;
}

/** False from the sending of a query until the server's ReadyForQuery, which comes after any error. */
export function isAtRest(client: pg.Client): boolean {
  const inner = internals(client);
  return inner.readyForQuery === true && queuedQueries(client).length === 0 && !inner._sentQueryQueue?.length;
}

export function isEnding(client: pg.Client): boolean {
  return internals(client)._ending;
}

export function cancelKey(client: pg.Client): [processId: number, secret: number] {
  return [internals(client).processID, internals(client).secretKey];
}

/** pg prepares a named query once for each connection, and does not notice when the server drops it. */
export function forgetPreparedStatements(client: pg.Client): void {
  internals(client).connection.parsedStatements = {};
}

export function isSubmittable(value: unknown): value is DriverQuery {
  return typeof (value as Partial<DriverQuery> | null | undefined)?.submit === 'function';
}
