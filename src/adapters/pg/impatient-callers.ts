import type pg from 'pg';
import * as is from '../../runtime/checks.js';
import { nextTick } from '../../runtime/real-timers.js';
import { unwatchAbort, watchAbort } from '../../runtime/abort.js';
import {
  activeQuery,
  hasQueryTimeout,
  isPipelined,
  isSubmittable,
  newestQuery,
  type DriverQuery,
} from './driver.js';
import { giveUp } from './give-up.js';
import type { Session } from './session.js';
import type { Taps } from './taps.js';
import { markAsWrapper } from './untraced.js';

type Query = (this: pg.Client, config: unknown, values?: unknown, callback?: unknown) => unknown;

interface Config {
  readonly signal?: unknown;
  readonly query_timeout?: unknown;
  readonly callback?: unknown;
}

const PG_TIMEOUT = 'Query read timeout';

/** pg and callbacks need an error, and a signal's reason can be anything. */
class Aborted extends Error {
  override readonly name = 'AbortError';
}

function asError(reason: unknown): Error {
  const isFit = typeof reason === 'object' && reason !== null && Object.isExtensible(reason);
  return isFit ? (reason as Error) : new Aborted('The query was aborted.', { cause: reason });
}

/** What a promise rejects with: the signal's own reason. */
export const asReason = (error: unknown): unknown => (error instanceof Aborted ? error.cause : error);

/** Throws unless a query with this `signal` may be sent. */
function assertLive(signal: unknown): asserts signal is AbortSignal {
  if (is.abortSignal(signal, "A query's signal").aborted) throw asError((signal as AbortSignal).reason);
}

function refuse(client: pg.Client, error: unknown, [config, values, third]: unknown[]): unknown {
  if (isSubmittable(config)) {
    config.callback ??= [values, third].find((each) => typeof each === 'function');
    nextTick(() => config.handleError(error, client.connection));
    return config;
  }
  const callback = [third, values, (config as Config).callback].find((each) => typeof each === 'function');
  return callback ? nextTick(callback as () => void, error) : Promise.reject(asReason(error));
}

/** Until the query is over, an abort gives it up, and so does pg's `query_timeout`, which by itself only stops waiting. */
function follow(query: DriverQuery, signal: AbortSignal | undefined, session: Session): void {
  const { client } = session;
  let isOver = false;
  const watcher = { aborted: (reason: unknown) => giveUp(query, asError(reason), session) };
  const end = (): void => {
    isOver = true;
    if (signal) unwatchAbort(signal, watcher);
  };
  const { handleError, handleReadyForQuery } = query;
  query.handleError = (error, connection) => {
    const isTimeout = !isOver && activeQuery(client) === query && (error as Error).message === PG_TIMEOUT;
    end();
    // With `pipeline: true`, pg has closed the socket.
    if (!isTimeout || isPipelined(client)) return handleError.call(query, error, connection);
    giveUp(query, error as Error, session);
  };
  query.handleReadyForQuery = (connection) => {
    end();
    handleReadyForQuery?.call(query, connection);
  };
  if (signal) watchAbort(signal, watcher);
}

function sendAndFollow(session: Session, send: Query, args: Parameters<Query>): unknown {
  const { client } = session;
  const signal = (args[0] as Config | undefined)?.signal ?? undefined;
  try {
    if (signal !== undefined) assertLive(signal);
  } catch (error) {
    return refuse(client, error, args);
  }
  const before = newestQuery(client);
  const result = send.apply(client, args);
  const query = newestQuery(client);
  if (query !== undefined && query !== before) follow(query, signal, session);
  if (signal === undefined || !(result instanceof Promise)) return result;
  return result.catch((error: unknown) => Promise.reject(asReason(error)));
}

/** Gives a client's `query` the option `signal`, and has pg's `query_timeout` cancel on the server. */
export function heedImpatientCallers(session: Session, taps: Taps): void {
  const { client } = session;
  const own = Object.getOwnPropertyDescriptor(client, 'query');
  // Looked up at each call, as tracers and test tools patch the prototype at any time.
  const beneath = (): Query =>
    (own?.value ?? (Object.getPrototypeOf(client) as { query: Query }).query) as Query;
  function query(this: pg.Client, ...args: Parameters<Query>): unknown {
    const config = args[0] as Config | null | undefined;
    const isImpatient = typeof config === 'object' && (config?.signal ?? config?.query_timeout) !== undefined;
    if (isImpatient || hasQueryTimeout(client)) return sendAndFollow(session, beneath(), args);
    return beneath().apply(this, args);
  }
  markAsWrapper(query, beneath);
  Object.defineProperty(client, 'query', { value: query, writable: true, configurable: true });
  taps.onRemove(() =>
    own ? Object.defineProperty(client, 'query', own) : Reflect.deleteProperty(client, 'query'),
  );
}
