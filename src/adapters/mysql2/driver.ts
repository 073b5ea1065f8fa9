// Every private member of mysql2 that the adapter relies on, and the check that they are there.
import type { Socket } from 'node:net';
import mysql, { type Connection as CallbackConnection } from 'mysql2';
import { ConfigError } from '../../runtime/errors.js';

const MULTI_STATEMENTS = 0x10000;
/** The server is shutting down, or has killed the session or its query. */
const CUT_SHORT = new Set([1053, 1317, 1927]);

export interface Statement {
  id: number;
  query: string;
  close(): unknown;
}

interface CommandOptions {
  sql?: unknown;
  typeCast?: unknown;
  infileStreamFactory?: unknown;
}

/** One exchange with the server. */
export interface Command {
  /** With the values put in, for a query. */
  sql?: unknown;
  /** The text that a Prepare prepares. */
  query?: unknown;
  statement?: Statement;
  /** The statement that a CloseStatement closes. */
  id?: number;
  /** Older versions lack this, and cache every statement. */
  useCache?: boolean;
  onResult?: (error: unknown, statement?: Statement) => void;
  /** Only a command that runs a statement has this. */
  _rows?: unknown;
  _queryOptions?: CommandOptions;
  _executeOptions?: CommandOptions;
  /** What its stream pauses and resumes. */
  _connection?: Core | null;
  /** The method that takes the next packet, such as one of the three below. */
  next: unknown;
  resultsetHeader?: unknown;
  infileOk?: unknown;
  row?: unknown;
  /** Sends the command, or takes one packet of its answer. */
  execute: (...args: unknown[]) => boolean;
  /** Sends it, or gives null if there is nothing to wait for. */
  start: (...args: unknown[]) => unknown;
  emit: (event: string, error?: Error) => unknown;
  listenerCount(event: 'error'): number;
  /** `end` comes before the next command starts. */
  once(event: 'end', listener: () => void): unknown;
}

export interface Packet {
  readonly buffer: Buffer;
  readonly offset: number;
  end: number;
  isEOF(): boolean;
  clone(): Packet;
  asError(encoding: string): ServerError;
}

export interface ServerError extends Error {
  errno: number;
  sqlState: string;
}

interface Queue {
  readonly length: number;
  get(index: number): Command;
  pop(): Command;
  shift(): Command;
  unshift(command: Command): unknown;
}

/** mysql2's callback connection, with the parts that its types leave out. */
export interface Core extends Pick<
  CallbackConnection,
  'config' | 'threadId' | 'query' | 'ping' | 'end' | 'promise'
> {
  stream: Socket;
  clientEncoding: string;
  packetParser: { execute(data: Buffer): void };
  startTLS(onSecure: (error?: Error) => void): void;
  write: (bytes: Buffer) => void;
  handlePacket: (packet?: Packet) => void;
  addCommand: (command: Command) => unknown;
  prepare(...args: unknown[]): unknown;
  /** The cache of `execute`. It closes the statements that it drops. */
  _statements: { clear(): void };
  _command?: Command | null;
  _commands: Queue;
  /** How many of `_commands` have been sent already. Older versions do not pipeline. */
  _pipelinedCount?: number;
  _paused: boolean;
  _paused_packets: { length: number };
  /** Not there until it is true. */
  _closing?: boolean;
  _fatalError: unknown;
  _handleFatalError(error: Error): void;
  _handleNetworkError(error: Error): void;
}

const OF_CORE = `stream clientEncoding packetParser startTLS write handlePacket addCommand _statements _command
  _commands _paused _paused_packets _fatalError _handleFatalError _handleNetworkError`;
const OF_QUEUE = 'length get pop shift unshift';
const OF_QUERY =
  'sql onResult _rows _queryOptions _connection next resultsetHeader infileOk row execute start';

export function unsupportedDriverError(core: Core, fault: string): ConfigError {
  const version = String(core.config.connectAttributes?._client_version ?? 'of an unknown version');
  return new ConfigError(
    `mysql2Adapter: mysql2 ${version} is not supported: ${fault}, so the pool could not tell what a borrower has ` +
      'left on a connection. Update leasehold, or go back to the version of mysql2 that worked.',
  );
}

/** Checks that the members are there. Whether they are also used shows only in an exchange with the server. */
export function checkDriver(core: Core): void {
  const parts = [
    [core, OF_CORE],
    [core._commands, OF_QUEUE],
    [ownQuery(core, '', () => {}), OF_QUERY],
  ] as const;
  for (const [part, names] of parts) {
    const missing = names.split(/\s+/).find((name) => !(name in part));
    if (missing) throw unsupportedDriverError(core, `it lacks the private member ${missing}`);
  }
}

/** Told by its members, because a bundler may rename its class. */
export function kindOfCommand(
  command: Command,
): 'statement' | 'prepare' | 'close' | 'ping' | 'new-session' | 'unknown' {
  if (command._rows !== undefined) return 'statement';
  if ('prepareHeader' in command) return 'prepare';
  if ('pingResponse' in command) return 'ping';
  if ('currentConfig' in command || 'resetConnectionResponse' in command) return 'new-session';
  return 'id' in command && !('onResult' in command) ? 'close' : 'unknown';
}

/** Which packet this is, if it ends a command or one of its results. A row may begin with the same byte as these. */
export function kindOfPacket(packet: Packet, command: Command): 'ok' | 'end-of-rows' | 'error' | undefined {
  const first = packet.buffer[packet.offset];
  if (first === 0xff) return 'error';
  if (first === 0xfe) return command.next === command.row && packet.isEOF() ? 'end-of-rows' : undefined;
  if (first !== 0 || command.next === command.row) return undefined;
  if (command.next === command.resultsetHeader || command.next === command.infileOk) return 'ok';
  const kind = kindOfCommand(command);
  return kind === 'ping' || kind === 'new-session' ? 'ok' : undefined;
}

/** What the server gets. */
export function sqlOf(command: Command | null | undefined): string {
  const sql = command?.sql ?? command?.statement?.query;
  return typeof sql === 'string' ? sql : '';
}

/** What the borrower wrote, before the values were put in. */
export function writtenSqlOf(command: Command): unknown {
  return command._queryOptions?.sql ?? command.query ?? sqlOf(command);
}

/** Whether the driver calls the borrower's code while it reads the answer, by a way that no view sees. */
export function callsOut(command: Command): boolean {
  const options = command._queryOptions ?? command._executeOptions;
  return !command.onResult || Boolean(options?.typeCast ?? options?.infileStreamFactory);
}

export function waitingCommands({ _commands: queue }: Core): Command[] {
  return Array.from({ length: queue.length }, (_, index) => queue.get(index));
}

export function lastQueued({ _commands: queue }: Core): Command {
  return queue.get(queue.length - 1);
}

/** `ending` is a command whose last packet the driver is handling, and whose caller may be hearing of it now. */
export function isAtRest(core: Core, ending?: Command): boolean {
  const { _command: running, _commands: waiting } = core;
  if (running && running !== ending) return false;
  if (waiting.length !== 1 || !ending?.query) return waiting.length === 0;
  // `execute` queues two commands, and never sends the second if the first has failed.
  return waiting.get(0)._executeOptions !== undefined && !waiting.get(0).statement;
}

export function isClosing(core: Core): boolean {
  const { stream } = core;
  return (
    Boolean(core._closing || core._fatalError) ||
    stream.destroyed ||
    stream.writableEnded ||
    stream.readableEnded
  );
}

/** Changes whenever a packet comes, or a paused one is taken. */
export function progressOf(core: Core): string {
  return `${core.stream.bytesRead} ${core._paused_packets.length}`;
}

/** Has the command that `add` queues go next, ahead of those that have not been sent. */
export function runNext(core: Core, add: () => void): void {
  const waiting = core._commands.length;
  add();
  // It was not queued if the connection is closing.
  if (core._commands.length === waiting) return;
  const sent = Array.from({ length: core._pipelinedCount ?? 0 }, () => core._commands.shift());
  for (const command of [core._commands.pop(), ...sent.reverse()]) core._commands.unshift(command);
}

export type Rows = (string | null)[][];
type Done = (error: Error | null, rows: Rows) => void;

const asText = (field: { string(encoding: string): unknown }): unknown => field.string('utf8');
const OWN_OPTIONS = { rowsAsArray: true, nestTables: false, typeCast: asText };

function ownQuery(core: Core, sql: string, done: Done): Command {
  const { createQuery } = mysql as unknown as { createQuery: (...args: unknown[]) => Command };
  // Given an object, mysql2 makes options of a new hidden class each time, which slows all its later queries.
  const query = createQuery(sql, undefined, done, core.config);
  if (query._queryOptions) Object.assign(query._queryOptions, OWN_OPTIONS);
  return query;
}

export function isOwn(command: Command): boolean {
  return command._queryOptions?.typeCast === asText;
}

/** Queues a statement of the adapter's own. It goes past `query`, where a tracer or a `queryFormat` would see it. */
export function send(core: Core, sql: string, done: Done): void {
  core.addCommand(ownQuery(core, sql, done));
}

/** Gives the rows of such a statement as text, whatever the connection's options say about rows. */
export function ask(core: Core, sql: string): Promise<Rows> {
  return new Promise((resolve, reject) =>
    send(core, sql, (error, rows) => (error ? reject(error) : resolve(rows))),
  );
}

export function takesSeveralStatements(core: Core): boolean {
  return ((core.config as { clientFlags: number }).clientFlags & MULTI_STATEMENTS) !== 0;
}

/** Whether an error is the server's answer to a statement, and not the end of the conversation. */
export function isRefusal(error: unknown): boolean {
  const { errno, sqlState } = (error ?? {}) as Partial<ServerError>;
  return typeof sqlState === 'string' && !sqlState.startsWith('08') && !CUT_SHORT.has(errno!);
}

/**
 * Older versions put the statements of `prepare()` in the cache of `execute()`, and leave them there when they are
 * closed. This keeps them out, as newer versions do.
 */
export function keepOutOfCache(prepare: Command, core: Core): void {
  if (prepare.useCache !== undefined) return;
  const execute = prepare.execute.bind(prepare);
  prepare.execute = (...args) => {
    const cache = core._statements;
    core._statements = new Map();
    try {
      return execute(...args);
    } finally {
      core._statements = cache;
    }
  };
}

/** What a borrower calls: a connection or a statement, of the callback API or of the promise API around it. */
export interface Callee {
  query?: unknown;
  statement?: Callee;
  _connection?: object;
}

/** The connection of a statement. Anything else is given back as it is. */
export function connectionOf(target: Callee): object {
  return (target.statement ?? target)._connection ?? target;
}
