import { EventEmitter } from 'node:events';
import { Readable, Writable } from 'node:stream';
import { sleep } from '../../runtime/real-timers.js';
import type pg from 'pg';
import { UsageError } from '../../runtime/errors.js';
import { GRACE_MS } from '../shared/grace.js';
import {
  activeQuery,
  protocolOf,
  queuedQueries,
  replaceActiveQuery,
  socketOf,
  type DriverQuery,
} from './driver.js';
import type { Session } from './session.js';
import { isGated, shutGate } from './submittables.js';

// A cursor, stream or COPY has the connection to itself, so a transaction's own statements would wait behind it.

const LOOK_EVERY_MS = 5;
/** How long the rest of a COPY TO is read and dropped. The protocol has no way to end one, and keep its transaction. */
const DRAIN_MS = { commit: 10 * GRACE_MS, rollback: GRACE_MS };

export type Step = 'begin' | 'commit' | 'rollback';

const ignore = (): void => {};
/** Takes the place of a query that was cut short, and hears the rest of its answer. */
const DEAF_QUERY = new Proxy(
  {},
  { get: (_, key) => (String(key).startsWith('handle') ? ignore : undefined) },
);

/** Throws, as every call on its view does, if a lease has ended. Its session may be another borrower's by then. */
export function assertLeased(view: pg.Client): void {
  view.getMaxListeners();
}

export function hasOpenQuery({ client }: Session): boolean {
  return isGated(activeQuery(client)) || queuedQueries(client).some(isGated);
}

/**
 * Resolves when no cursor, stream or COPY is in the way of a step. One that is in use may finish, unless the step
 * is a rollback. One that nobody has used for a while is cut short, unless the step would begin something.
 */
export async function makeWayFor(step: Step, view: pg.Client, session: Session): Promise<void> {
  let last: { query?: DriverQuery; progress?: string; since: number } = { since: 0 };
  let drain: { query: DriverQuery; deadline: number } | undefined;
  for (; hasOpenQuery(session); await sleep(LOOK_EVERY_MS)) {
    assertLeased(view);
    const query = activeQuery(session.client);
    if (!isGated(query)) continue;
    const now = performance.now();
    if (drain?.query === query) {
      if (now > drain.deadline) throw stillOpenError();
      continue;
    }
    const progress = progressOf(query, session);
    if (query !== last.query || progress !== last.progress || !waitsForBorrower(query, session)) {
      last = { query, progress, since: now };
    }
    if (step !== 'rollback' && now - last.since < GRACE_MS) continue;
    if (step === 'begin') {
      throw new UsageError(
        'A transaction cannot begin while a cursor, stream or COPY is open on its connection. ' +
          'Finish or close that first, or give it a connection of its own from checkout().',
      );
    }
    const outcome = cutShort(query, session);
    if (outcome === 'draining') drain = { query, deadline: now + DRAIN_MS[step] };
    // A failed COPY FROM takes the transaction with it.
    else if (step === 'commit' && query instanceof Writable) throw stillOpenError();
  }
}

function stillOpenError(): UsageError {
  return new UsageError(
    'A cursor, stream or COPY was still open when its transaction ended, and was cut short. ' +
      "Finish or close it before the transaction's function returns.",
  );
}

export function progressOf(query: DriverQuery, { client }: Session): string {
  const socket = socketOf(client);
  return [socket.bytesRead, socket.bytesWritten, query instanceof Readable && query.readableLength].join();
}

/** COPY TO takes pg's listener off the socket, and reads from there itself. */
function isCopyingOut(query: DriverQuery, { client }: Session): query is DriverQuery & Readable {
  return query instanceof Readable && socketOf(client).listenerCount('data') === 0;
}

export function waitsForBorrower(query: DriverQuery, session: Session): boolean {
  if (query instanceof Writable) return !query.writableEnded && query.writableLength === 0;
  if (isCopyingOut(query, session)) return socketOf(session.client).readableLength > 0;
  return session.wire.isMidRequest && !session.wire.isFetching;
}

/** Leaves alone a query that has sent all that it has to send, and needs nothing more from its borrower. */
function cutShort(query: DriverQuery, session: Session): 'draining' | undefined {
  hearErrors(query);
  if (isCopyingOut(query, session)) {
    dropRest(query, stillOpenError());
    return 'draining';
  }
  if (query instanceof Writable ? !query.writableEnded : session.wire.isMidRequest) {
    sever(query, stillOpenError(), session);
  }
  return undefined;
}

/** Fails the active cursor, stream or COPY whatever it is doing, and has the rest of its answer dropped. */
export function abandon(query: DriverQuery, error: Error, session: Session): void {
  const { client } = session;
  hearErrors(query);
  if (isCopyingOut(query, session)) {
    replaceActiveQuery(client, DEAF_QUERY as DriverQuery);
    return dropRest(query, error);
  }
  // A cursor's `close` waits for this, which a silent server would never send.
  const closers = client.connection.rawListeners('readyForQuery').filter((each) => 'listener' in each);
  sever(query, error, session);
  for (const closer of closers) Reflect.apply(closer, client.connection, []);
}

function hearErrors(query: DriverQuery): void {
  if (query instanceof EventEmitter && !query.listeners('error').includes(ignore)) query.on('error', ignore);
}

function dropRest(copy: Readable, error: Error): void {
  copy.destroy(error).push = () => true;
  copy._read(0);
}

function sever(query: DriverQuery, error: Error, { client, wire }: Session): void {
  const protocol = protocolOf(client);
  shutGate(query);
  replaceActiveQuery(client, DEAF_QUERY as DriverQuery);
  if (query instanceof Writable) {
    protocol.sendCopyFail(error.message);
    query.destroy(error);
  } else if (wire.isMidRequest) {
    // An open portal would keep its tables from being altered for the rest of the transaction.
    protocol.close({ type: 'P', name: wire.portal });
  }
  wire.endRequest();
  query.handleError(error, client.connection);
}
