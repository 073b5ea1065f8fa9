import { EventEmitter } from 'node:events';
import type pg from 'pg';
import type { Settings } from '../../../runtime/adapter.js';
import { nextTick, throwUncaught } from '../../../runtime/real-timers.js';
import type { PostgresText, StatementKind } from '../../../sql/postgres-text.js';
import { letCursorFail, queryClassOf, type DriverQuery, type Value } from '../driver.js';
import type { Use } from '../statements/cache.js';

export const NO_VALUES: readonly Value[] = [];

/** One statement of a request that has several under one Sync. If one fails, the server skips the rest. */
export interface Step {
  /** Only the answers to the `caller`'s are shown. `due` is the session's BEGIN or wipe that has yet to run. */
  readonly role: 'caller' | 'pool' | 'due';
  readonly kind: StatementKind;
  readonly text: string;
  readonly values: readonly Value[];
}

/** The lease through which a borrower's own query object came. */
export interface Holder {
  /** Set once the lease has ended. */
  makeError: (() => Error) | undefined;
}

/** What a request needs of the cursor or COPY that sends its messages. */
export interface OpenStream {
  /** What the query is given in place of pg's protocol connection. */
  readonly connection: pg.Connection;
  /** It has more to send, or rows that only its reader takes off the socket. */
  readonly needsBorrower: boolean;
  /** Nothing will happen until its borrower reads or writes. */
  readonly waitsForBorrower: boolean;
  /** It is a cursor that is open, and has asked the server for nothing. */
  readonly isSuspended: boolean;
  /** It is a COPY TO that was cut short, whose rest is read and dropped. The protocol has no way to end one. */
  readonly isDraining: boolean;
  /** Changes whenever the stream moves. */
  readonly progress: string;
  heard(message: 'rows' | 'copy-in' | 'error'): void;
  /** Hears a ReadyForQuery, and gives whether it is the last one that is due. */
  ready(): boolean;
  /** Ends what the query has begun on the server, and lets it send nothing more. */
  cutShort(error: Error): void;
  /** The query's caller has been told. */
  ended(): void;
}

const ignore = (): void => {};

/** One query on its way to the server and back, with all that goes before and after it. */
export class Request {
  readonly query: DriverQuery;
  /** As it will be sent. Of a cursor or a stream, as far as it shows. */
  text: string | undefined = undefined;
  /** What is known of the text, once somebody has asked. */
  facts: PostgresText | undefined = undefined;
  values: readonly Value[] = NO_VALUES;
  /** `borrower` comes through `client.query`. `added` goes before or after one, and `upkeep` is a ping or a reset. */
  readonly origin: 'borrower' | 'added' | 'upkeep';
  /** The query writes its own messages, as a cursor does. */
  sendsItself = false;
  settings: Settings | undefined = undefined;
  holder: Holder | undefined = undefined;
  /** It is one read of a batch. */
  isBatched = false;
  /** Its failure is to be undone alone, and not take the transaction around it along. */
  isLone = false;
  /** Gives the text when the request's turn has come, or nothing if there is no need for it by then. */
  lateText: (() => string | undefined) | undefined = undefined;
  /** pg's `query_timeout`, or 0. */
  timeoutMs = 0;

  /** What goes with it has been decided. */
  isPlanned = false;
  /** Nothing else may be on the server while it is. */
  isExclusive = false;
  /** Absent if the query goes by itself. */
  steps: Step[] | undefined = undefined;
  /** How many of the steps have been answered. */
  stepsDone = 0;
  /** The name under which it has the server parse its text. */
  parses: string | undefined = undefined;
  /** Set if it goes as a statement that the pool has prepared. `null` if that has failed, and must not be tried again. */
  use: Use | null | undefined = undefined;
  stream: OpenStream | undefined = undefined;
  /** The COMMIT behind it, without which its success means nothing. */
  commit: Request | undefined = undefined;
  /** The server has described its rows, so a tag of SELECT is not that of CREATE TABLE AS. */
  hasColumns = false;
  /** `retried` has failed as a prepared statement before it began to run, and goes again as it was written. */
  failure: 'reported' | 'retried' | undefined = undefined;

  /** Its caller has heard how it went, and hears no more. */
  isSettled = false;
  /** Each stops one of the things that could give it up. */
  stopSignal: (() => void) | undefined = undefined;
  stopTimeout: (() => void) | undefined = undefined;
  stopLimit: (() => void) | undefined = undefined;
  next: Request | undefined = undefined;

  constructor(query: DriverQuery, origin: Request['origin']) {
    this.query = query;
    this.origin = origin;
  }

  /** Whether pg would send it by the extended protocol, which takes one statement and values. */
  get isExtended(): boolean {
    return this.values.length > 0 || Boolean(this.query.name) || this.query.queryMode === 'extended';
  }

  /** Unlike any `pg.Query`, a cursor, stream or COPY may stay open for as long as its borrower likes. */
  get isCursor(): boolean {
    return this.sendsItself && !('requiresPreparation' in this.query);
  }

  /** Whether what the server says now is about the query itself. */
  get isAtOwnStep(): boolean {
    return this.steps === undefined || (this.steps[this.stepsDone]?.role ?? 'caller') === 'caller';
  }

  stopClocks(): void {
    this.stopTimeout?.();
    this.stopLimit?.();
    this.stopTimeout = this.stopLimit = undefined;
  }

  succeed(connection: pg.Connection): void {
    if (this.isSettled) return;
    this.isSettled = true;
    this.tell(undefined, connection);
  }

  fail(error: unknown, connection: pg.Connection): void {
    if (this.isSettled) return;
    this.isSettled = true;
    this.tell({ error }, connection);
  }

  /** For when the caller may still be in `client.query`, and has yet to add its listeners. */
  failSoon(error: unknown, connection: pg.Connection): void {
    this.stopClocks();
    if (this.isSettled) return;
    this.isSettled = true;
    nextTick(() => this.tell({ error }, connection));
  }

  private tell(failure: { error: unknown } | undefined, own: pg.Connection): void {
    const { query, stream } = this;
    const connection = stream?.connection ?? own;
    this.stopSignal?.();
    try {
      if (failure === undefined) return query.handleReadyForQuery(connection);
      const makeError = this.holder?.makeError;
      // Nobody may be left to listen.
      if (makeError && query instanceof EventEmitter) query.on('error', ignore);
      if (stream) letCursorFail(query);
      query.handleError(makeError ? makeError() : failure.error, connection);
    } catch (thrown) {
      // A callback's throw is its caller's to meet. Here it would leave the answers that follow unread.
      throwUncaught(thrown);
    } finally {
      stream?.ended();
    }
  }
}

/** No type parser of the user's can change what the adapter reads. */
const AS_TEXT = { getTypeParser: () => String };

/** A request of the adapter's own. It does not pass `client.query`, so no tracer sees it. */
export function ownRequest(
  client: pg.Client,
  text: string,
  origin: 'added' | 'upkeep',
  callback: (error: unknown, result: pg.QueryResult) => void = ignore,
): Request {
  const request = new Request(new (queryClassOf(client))({ text, types: AS_TEXT, callback }), origin);
  request.text = text;
  request.isExclusive = true;
  return request;
}

/** First in, first out. A request is in one list at a time. */
export class RequestList {
  first: Request | undefined = undefined;
  last: Request | undefined = undefined;
  size = 0;

  push(request: Request): void {
    if (this.last === undefined) this.first = request;
    else this.last.next = request;
    this.last = request;
    this.size++;
  }

  unshift(request: Request): void {
    request.next = this.first;
    this.first = request;
    this.last ??= request;
    this.size++;
  }

  shift(): Request | undefined {
    const { first } = this;
    if (first === undefined) return undefined;
    this.first = first.next;
    if (--this.size === 0) this.last = undefined;
    first.next = undefined;
    return first;
  }

  *[Symbol.iterator](): Generator<Request> {
    for (let request = this.first; request !== undefined; request = request.next) yield request;
  }
}
