// All that the adapter uses of pg beyond its published types, and the check that it is there.
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import pg from 'pg';
import type { Patches } from './patches.js';

/** pg hands its timeouts to `setTimeout`, which fires a longer one at once. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** The most that Linux allows. A pooler tells its clients a random 32-bit number instead. */
const HIGHEST_PROCESS_ID = 2 ** 22;

/** What pg reads a query's rows into. */
export interface DriverResult {
  command: string | null;
  fields: pg.FieldDef[];
  _types: { getTypeParser(type: number, format: string): unknown };
  _parsers?: unknown[];
  _prebuiltEmptyResultObject?: object | null;
}

/** A query as pg's client holds it: its own `Query`, or a cursor or COPY stream that the borrower made. */
export interface DriverQuery {
  text?: unknown;
  name?: string | undefined;
  values?: unknown;
  types?: ArrayLike<number> | undefined;
  binary?: boolean | undefined;
  queryMode?: string | undefined;
  rows?: unknown;
  portal?: string;
  callback?: unknown;
  /** A query stream keeps its text here. */
  cursor?: { text?: unknown };
  _result: DriverResult;
  _accumulateRows?: unknown;
  submit: (connection: pg.Connection) => unknown;
  handleRowDescription: (message: { fields: pg.FieldDef[] }) => void;
  handleDataRow(message: unknown): void;
  handlePortalSuspended(connection: pg.Connection): void;
  handleCommandComplete(message: unknown, connection: pg.Connection): void;
  handleEmptyQuery(connection: pg.Connection): void;
  handleCopyInResponse(connection: pg.Connection): void;
  handleCopyData(message: unknown, connection: pg.Connection): void;
  handleError(error: unknown, connection: pg.Connection): void;
  handleReadyForQuery(connection: pg.Connection): void;
}

/** A value as it goes on the wire. */
export type Value = string | Buffer | null;

/** The messages that pg's protocol connection sends for a cursor or a COPY. Its published types are out of date. */
export interface Protocol {
  parse(message: { name?: string | undefined; text?: string | undefined }): void;
  bind(message?: { portal?: string | undefined; statement?: string | undefined }): void;
  execute(): void;
  close(message: { type: 'S' | 'P'; name?: string | undefined }): void;
  sync(): void;
  sendCopyFail(reason: string): void;
  /** The texts of the named queries that are prepared. PostGraphile reads it, and so does pg after `pool.remove`. */
  parsedStatements: Record<string, string | undefined>;
}

/** The parsers that `setTypeParser` has given one client. */
export interface TypeParsers {
  text: object;
  binary: object;
  setTypeParser: (...args: unknown[]) => void;
}

interface Internals {
  processID: number;
  secretKey: number;
  pipeline?: boolean;
  readyForQuery?: boolean;
  _txStatus?: string;
  _types: TypeParsers;
  _ending: boolean;
  connectionParameters: { query_timeout?: unknown; sslnegotiation?: string };
  _pulseQueryQueue: () => void;
  _activeQuery?: DriverQuery | null;
  _queryQueue?: DriverQuery[];
  // Older versions of pg have the same two without the underscore.
  activeQuery?: DriverQuery | null;
  queryQueue: DriverQuery[];
  connection: Protocol;
}

const internals = (client: pg.Client): Internals => client as unknown as Internals;

export const socketOf = (client: pg.Client): Socket => client.connection.stream as Socket;
export const protocolOf = (client: pg.Client): Protocol => internals(client).connection;
export const typeParsersOf = (client: pg.Client): TypeParsers => internals(client)._types;
export const isPipelined = (client: pg.Client): boolean => internals(client).pipeline === true;
export const isEnding = (client: pg.Client): boolean => internals(client)._ending;

/** pg reads `query_timeout` from here at each query. */
export const parametersOf = (client: pg.Client): { query_timeout?: unknown } =>
  internals(client).connectionParameters;

/** The client's own array, to which `Client.prototype.query` adds each query. */
export const queueOf = (client: pg.Client): DriverQuery[] =>
  internals(client)._queryQueue ?? internals(client).queryQueue;

/** `take` is called in place of pg's sending, whenever pg has added to its queue. */
export function takeOverQueue(client: pg.Client, patches: Patches, take: () => void): void {
  patches.replaceMember(client, '_pulseQueryQueue', take);
}

/** For tracers, and for `client.end`, which drops the socket if a query is running. */
export function showActive(client: pg.Client, query: DriverQuery | null): void {
  const inner = internals(client);
  if (inner._queryQueue) inner._activeQuery = query;
  else inner.activeQuery = query;
  inner.readyForQuery = query === null;
}

/** Once pg has heard the login's ReadyForQuery: whether it keeps those two where `showActive` puts them. */
export function isActiveShown(client: pg.Client): boolean {
  const inner = internals(client);
  return (
    typeof inner.readyForQuery === 'boolean' &&
    Object.hasOwn(inner, inner._queryQueue ? '_activeQuery' : 'activeQuery')
  );
}

/** For `client.getTransactionStatus`. */
export function showStatus(client: pg.Client, status: string): void {
  internals(client)._txStatus = status;
}

/** The messages that pg's client hands to its active query, or that end one. */
export const ANSWERS = [
  'parseComplete',
  'rowDescription',
  'dataRow',
  'portalSuspended',
  'emptyQuery',
  'commandComplete',
  'copyInResponse',
  'copyData',
  'errorMessage',
  'readyForQuery',
] as const;

/** pg's own listener is a bound method of the client. */
export function driverListener(client: pg.Client, event: string): (() => void) | undefined {
  const own = client.connection.rawListeners(event).filter(({ name }) => name.startsWith('bound _handle'));
  return own.length === 1 ? (own[0] as () => void) : undefined;
}

type QueryClass = new (config: string | object) => DriverQuery;

/** That of the client's own copy of pg. */
export const queryClassOf = (client: pg.Client): QueryClass =>
  (client.constructor as unknown as { Query: QueryClass }).Query;

/** pg does not export its mapper of values in every version, but hands it to the connection with each Bind. */
export function valueMapperOf(client: pg.Client): ((value: unknown) => unknown) | undefined {
  let mapper: ((value: unknown) => unknown) | undefined;
  const note = (message?: { valueMapper?: typeof mapper }): unknown => (mapper ??= message?.valueMapper);
  const query = new (queryClassOf(client))('') as { prepare?(connection: object): void };
  query.prepare?.(new Proxy({}, { get: () => note }));
  return mapper;
}

let ownSubmit: unknown;

/** Whether a query would send itself as pg's own does. A logger's patch may be older than this module. */
export function hasOwnSubmit({ submit }: DriverQuery): boolean {
  if (submit !== ownSubmit && String(submit).includes('.requiresPreparation()')) ownSubmit = submit;
  return submit === ownSubmit;
}

/** For a client that has just connected: the first private member that is not as the adapter expects, if any. */
export function missingMember(client: pg.Client): string | undefined {
  const inner = internals(client);
  const isThere = {
    _queryQueue: Array.isArray(queueOf(client)),
    _pulseQueryQueue: typeof inner._pulseQueryQueue === 'function',
    _ending: inner._ending === false,
    _types: typeof inner._types?.setTypeParser === 'function' && 'text' in inner._types,
    _txStatus: !('getTransactionStatus' in client) || '_txStatus' in inner,
    processID: 'processID' in inner && 'secretKey' in inner,
    connectionParameters: 'query_timeout' in Object(inner.connectionParameters),
    parsedStatements: typeof inner.connection.parsedStatements === 'object',
    'Query.prepare': typeof queryClassOf(client) === 'function' && valueMapperOf(client) !== undefined,
    ...Object.fromEntries(ANSWERS.map((event) => [`listener of ${event}`, !!driverListener(client, event)])),
  };
  return Object.entries(isThere).find(([, is]) => !is)?.[0];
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

export function cancelKey(client: pg.Client): [processId: number, secret: number] {
  return [internals(client).processID, internals(client).secretKey];
}

/** pg-cursor ignores an error that comes after its last row, such as a failed commit, and its `read` would never end. */
export function letCursorFail(query: DriverQuery): void {
  const cursor = (query.cursor ?? query) as { state?: unknown; _cb?: unknown };
  if (cursor.state === 'done' && typeof cursor._cb === 'function') cursor.state = 'busy';
}

export function isSubmittable(value: unknown): value is DriverQuery {
  return typeof (value as Partial<DriverQuery> | null | undefined)?.submit === 'function';
}
