import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import pg from 'pg';
import type { Taps } from './taps.js';

/** pg hands its timeouts to `setTimeout`, which fires a longer one at once. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** The most that Linux allows. A pooler tells its clients a random 32-bit number instead. */
const HIGHEST_PROCESS_ID = 2 ** 22;

/** A query as pg's client holds it: its own `Query`, or a cursor or COPY stream that the borrower made. */
export interface DriverQuery {
  text?: unknown;
  name?: string | undefined;
  callback?: unknown;
  /** A query stream keeps its text here. */
  cursor?: { text?: unknown };
  submit: (connection: pg.Connection) => unknown;
  handleError: (error: unknown, connection: pg.Connection) => void;
  handleReadyForQuery?: (connection: pg.Connection) => void;
}

/** The messages that pg's protocol connection sends. Its published types are out of date. */
export interface Protocol {
  query: (text: string) => void;
  parse: (message: {
    name?: string | undefined;
    text?: string | undefined;
    types?: readonly number[] | undefined;
  }) => void;
  bind: (message?: {
    portal?: string | undefined;
    statement?: string | undefined;
    values?: readonly unknown[];
  }) => void;
  describe: (message: { type: 'S' | 'P'; name: string }) => void;
  execute: (message?: object) => void;
  close: (message: { type: 'S' | 'P'; name?: string | undefined }) => void;
  sync: () => void;
  _send: (message: Buffer) => unknown;
  sendCopyFail: (reason: string) => void;
}

/** The parsers that `setTypeParser` has given one client. */
export interface TypeParsers {
  text: object;
  binary: object;
  setTypeParser: (...args: unknown[]) => void;
}

/** The parts of pg's client that its types leave out. No other file names them. */
interface Internals {
  readyForQuery?: boolean;
  processID: number;
  secretKey: number;
  pipeline?: boolean;
  _types: TypeParsers;
  _ending: boolean;
  connectionParameters: { query_timeout?: unknown; sslnegotiation?: string };
  /** Sends the next query, if it is that one's turn. */
  _pulseQueryQueue: () => void;
  _activeQuery?: DriverQuery | null;
  _queryQueue?: DriverQuery[];
  _sentQueryQueue?: DriverQuery[];
  // Older versions of pg have the same two without the underscore.
  activeQuery?: DriverQuery | null;
  queryQueue: DriverQuery[];
  connection: Protocol & { parsedStatements: Record<string, string | undefined> };
}

function internals(client: pg.Client): Internals {
  return client as unknown as Internals;
}

export function socketOf(client: pg.Client): Socket {
  return client.connection.stream as Socket;
}

export function protocolOf(client: pg.Client): Protocol {
  return internals(client).connection;
}

export function typeParsersOf(client: pg.Client): TypeParsers {
  return internals(client)._types;
}

export function isPipelined(client: pg.Client): boolean {
  return internals(client).pipeline === true;
}

/** Only for a client at rest. */
export function setPipelined(client: pg.Client, isOn: boolean): void {
  internals(client).pipeline = isOn;
}

/** No request is under way, though queries may be queued. */
export function isReady(client: pg.Client): boolean {
  return internals(client).readyForQuery === true && !internals(client)._sentQueryQueue?.length;
}

/** Has pg send what it can of its queue. */
export function sendQueued(client: pg.Client): void {
  internals(client)._pulseQueryQueue();
}

/** `arrange` is called whenever pg is about to look at its queue, and gives false to keep it from that. */
export function beforeSending(client: pg.Client, taps: Taps, arrange: () => boolean): void {
  taps.around(internals(client), '_pulseQueryQueue', (pulse) => () => void (arrange() && pulse()));
}

export function activeQuery(client: pg.Client): DriverQuery | undefined {
  const inner = internals(client);
  return (inner._queryQueue ? inner._activeQuery : inner.activeQuery) ?? undefined;
}

export function replaceActiveQuery(client: pg.Client, query: DriverQuery): void {
  const inner = internals(client);
  inner[inner._queryQueue ? '_activeQuery' : 'activeQuery'] = query;
}

/** The queries that have not been sent yet. This is the client's own array. */
export function queuedQueries(client: pg.Client): DriverQuery[] {
  return internals(client)._queryQueue ?? internals(client).queryQueue;
}

/** Sends a statement ahead of those that are queued, whatever `query_timeout` says, and ignores its outcome. */
export function sendNext(client: pg.Client, text: string): void {
  client.query({ text, query_timeout: LONGEST_TIMER_MS } as pg.QueryConfig, () => {});
  const queue = queuedQueries(client);
  if (queue.at(-1)?.text === text) queue.unshift(queue.pop()!);
}

/** False from the sending of a query until the server's ReadyForQuery, which comes after any error. */
export function isAtRest(client: pg.Client): boolean {
  const inner = internals(client);
  return inner.readyForQuery === true && queuedQueries(client).length === 0 && !inner._sentQueryQueue?.length;
}

export function newestQuery(client: pg.Client): DriverQuery | undefined {
  return queuedQueries(client).at(-1) ?? internals(client)._sentQueryQueue?.at(-1) ?? activeQuery(client);
}

/** `look` is called whenever pg has looked at its queue: after each new query, and after each answer. */
export function afterSending(client: pg.Client, taps: Taps, look: () => void): void {
  taps.around(internals(client), '_pulseQueryQueue', (pulse) => () => {
    pulse();
    look();
  });
}

export function hasQueryTimeout(client: pg.Client): boolean {
  return Boolean(internals(client).connectionParameters.query_timeout);
}

/** A protocol connection on which no session is begun. */
interface BareConnection extends pg.Connection {
  readonly sslNegotiation?: string;
  connect(port: number, host: string): void;
  requestSsl(): void;
  cancel(processId: number, secret: number): void;
}

/** A second one over `stream`, with the client's settings for TLS. */
export function connectionLike(client: pg.Client, stream: Duplex): BareConnection {
  const sslNegotiation = internals(client).connectionParameters.sslnegotiation;
  const config = { stream: () => stream, ssl: client.ssl, sslNegotiation };
  return new pg.Connection(config) as BareConnection;
}

/** Unknown behind a pooler. */
export function backendPid(client: pg.Client): number | undefined {
  const { processID } = internals(client);
  return processID > 0 && processID <= HIGHEST_PROCESS_ID ? processID : undefined;
}

export function isEnding(client: pg.Client): boolean {
  return internals(client)._ending;
}

export function cancelKey(client: pg.Client): [processId: number, secret: number] {
  return [internals(client).processID, internals(client).secretKey];
}

/** The named queries that pg takes to be prepared. */
export function preparedTexts(client: pg.Client): Record<string, string | undefined> {
  return internals(client).connection.parsedStatements;
}

/** Has pg prepare a named query again at its next use, and gives the text that it had. */
export function forgetPrepared(client: pg.Client, name: string): string | undefined {
  const text = preparedTexts(client)[name];
  delete preparedTexts(client)[name];
  return text;
}

/** Anything but pg's own `Query`, of whichever copy of pg. */
export function isCursorOrStream(query: DriverQuery): boolean {
  return !('requiresPreparation' in query);
}

export function isSubmittable(value: unknown): value is DriverQuery {
  return typeof (value as Partial<DriverQuery> | null | undefined)?.submit === 'function';
}
