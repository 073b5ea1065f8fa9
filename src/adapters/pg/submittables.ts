import { EventEmitter } from 'node:events';
import pg from 'pg';
import { activeQuery, isPipelined, queuedQueries, type DriverQuery } from './driver.js';
import type { Session } from './session.js';

type AtEnd = (cleanup: (makeError: () => Error) => void) => void;

/** What a cursor or stream needs in order to finish. None of it asks the server for more work. */
const WINDING_UP = new Set<PropertyKey>(['close', 'sync', 'flush', 'once', 'addListener', 'resume']);

const byLease = new WeakMap<AtEnd, Submittables>();
/** The gate of each cursor and stream. It is shut when the query is cut short within its lease. */
const gates = new WeakMap<DriverQuery, 'open' | 'shut'>();

/** Whether this is a borrower's cursor or stream, which unlike a plain query may be waiting for its borrower. */
export function isGated(query: DriverQuery | undefined): query is DriverQuery {
  return query !== undefined && gates.has(query);
}

export function shutGate(query: DriverQuery): void {
  gates.set(query, 'shut');
}

/**
 * Fences a cursor or COPY stream on its way into `query`. The borrower made it and holds it, so no view can
 * stand in front of it. Instead, a gate stands between it and the protocol connection that pg gives it.
 */
export function fenceSubmittable(query: DriverQuery, session: Session, atEnd: AtEnd): void {
  let submittables = byLease.get(atEnd);
  if (submittables === undefined) byLease.set(atEnd, (submittables = new Submittables(session, atEnd)));
  submittables.add(query);
}

/** Those of one lease. */
class Submittables {
  /** Never read: through it, a cursor in use keeps its lease from being collected. */
  readonly anchor: AtEnd;
  readonly #session: Session;
  #recent: DriverQuery[] = [];
  #ended = false;

  constructor(session: Session, atEnd: AtEnd) {
    this.anchor = atEnd;
    this.#session = session;
    atEnd((makeError) => this.#end(makeError));
  }

  add(query: DriverQuery): void {
    this.#recent = [...this.#recent.filter((each) => this.#isUnfinished(each)), query];
    // pg's own Query keeps no hold on the connection.
    if (query instanceof pg.Query) return;
    gates.set(query, 'open');
    // pg refuses it, and leaves its `query_timeout` running, which would destroy the socket under a later lease.
    if (isPipelined(this.#session.client)) this.#session.spoil();
    const { submit, handleError } = query;
    let hasFailed = false;
    // A cursor that has failed in the queue throws when its `query_timeout` reports a second failure.
    const failOnce: typeof handleError = (error, connection) => {
      if (!hasFailed) handleError.call(query, error, connection);
      hasFailed = true;
    };
    query.handleError = failOnce;
    query.submit = (connection) => {
      // Its turn came too late. It stays the active query, which holds back those behind it until the close.
      if (this.#ended) return this.#session.spoil();
      query.submit = submit;
      if (query.handleError === failOnce) query.handleError = handleError;
      return query.submit(this.#gate(connection, query));
    };
  }

  #isUnfinished(query: DriverQuery): boolean {
    const { client } = this.#session;
    return activeQuery(client) === query || queuedQueries(client).includes(query);
  }

  #end(makeError: () => Error): void {
    this.#ended = true;
    for (const query of this.#recent.splice(0)) {
      // Closing the connection makes it emit an error, perhaps with nobody left to listen.
      if (query instanceof EventEmitter) query.on('error', () => {});
      if (!this.#isUnfinished(query)) continue;
      const handleError = query.handleError.bind(query);
      query.handleError = (_, connection) => handleError(makeError(), connection);
    }
  }

  #gate<T extends object>(part: T, query: DriverQuery): T {
    return new Proxy(part, {
      get: (target, key) => {
        const value: unknown = Reflect.get(target, key);
        if (key === 'stream') return this.#gate(value as object, query);
        if (typeof value !== 'function' || key === 'constructor') return value;
        return (...args: unknown[]): unknown =>
          this.#admits(query, key) ? Reflect.apply(value, target, args) : this.#drop(query, key, args);
      },
    });
  }

  /** While a query is the active one the connection counts as dirty, so no other borrower can have it. */
  #admits(query: DriverQuery, method: PropertyKey): boolean {
    if (method === 'removeListener' || (!this.#ended && gates.get(query) === 'open')) return true;
    return WINDING_UP.has(method) && activeQuery(this.#session.client) === query;
  }

  /** Never throws: these calls are also made from pg's socket handler, where a throw would end the process. */
  #drop(query: DriverQuery, method: PropertyKey, [event, listener]: unknown[]): null {
    if (activeQuery(this.#session.client) === query) this.#session.spoil();
    // A cursor's `close` waits for this.
    if (method === 'once' && event === 'readyForQuery') process.nextTick(listener as () => void);
    return null;
  }
}
