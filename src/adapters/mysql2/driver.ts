import type { Socket } from 'node:net';
import type { Connection as CallbackConnection } from 'mysql2';
import type { Connection, RowDataPacket } from 'mysql2/promise';

/** Bits of the status that the server sends with every answer but an error. */
export const IN_TRANSACTION = 0x0001;
export const AUTOCOMMIT = 0x0002;
export const SESSION_STATE_CHANGED = 0x4000;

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

interface StateChanges {
  schema: string | null;
  systemVariables: Record<string, string>;
}

/** One exchange with the server. */
export interface Command {
  sql?: unknown;
  /** The text that a Prepare prepares. */
  query?: unknown;
  statement?: Statement;
  /** The statement that a CloseStatement closes. */
  id?: number;
  /** Older versions lack this, and cache every statement. */
  useCache?: boolean;
  onResult?: (error: unknown, statement?: Statement) => void;
  /** The results so far: rows, or the header of a statement that gives none. */
  _rows?: { serverStatus?: number; stateChanges?: StateChanges }[];
  _queryOptions?: CommandOptions;
  _executeOptions?: CommandOptions;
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
  isError(): boolean;
  isEOF(): boolean;
  peekByte(): number;
  eofStatusFlags(): number;
  clone(): Packet;
  asError(encoding: string): ServerError;
}

export interface ServerError extends Error {
  errno: number;
  sqlState: string;
}

/** mysql2's callback connection, with the parts that its types leave out. */
export interface Core extends Pick<CallbackConnection, 'config' | 'threadId' | 'query' | 'end' | 'promise'> {
  stream: Socket;
  clientEncoding: string;
  handlePacket(packet?: Packet): void;
  addCommand(command: Command): unknown;
  prepare(...args: unknown[]): unknown;
  _statements: { clear(): void };
  /** How many of the waiting commands have been sent already. */
  _pipelinedCount?: number;
  _command?: Command | null;
  _commands: { length: number; pop(): Command; shift(): Command; unshift(command: Command): unknown };
  _paused: boolean;
  _paused_packets: { length: number };
  _closing?: boolean;
  _fatalError: unknown;
  _handleFatalError(error: Error): void;
}

export function sqlOf(command: Command | null | undefined): string {
  const sql = command?.sql ?? command?.statement?.query;
  return typeof sql === 'string' ? sql : '';
}

export function isAtRest(core: Core): boolean {
  return !core._command && core._commands.length === 0;
}

export function isClosing(core: Core): boolean {
  return Boolean(core._closing || core._fatalError) || core.stream.destroyed || core.stream.readableEnded;
}

/** Sends a statement as soon as the running command ends, ahead of those that have not been sent. */
export function runNext(core: Core, sql: string): void {
  const waiting = core._commands.length;
  core.query(sql, () => {});
  // It was not queued if the connection is closing.
  if (core._commands.length === waiting) return;
  const sent = Array.from({ length: core._pipelinedCount ?? 0 }, () => core._commands.shift());
  for (const command of [core._commands.pop(), ...sent.reverse()]) core._commands.unshift(command);
}

/** Gives the rows of a query as text, whatever the connection's options say about rows. */
export async function ask(db: Connection, sql: string): Promise<(string | null)[][]> {
  const [rows] = await db.query<RowDataPacket[][]>({
    sql,
    rowsAsArray: true,
    nestTables: false,
    typeCast: (field: { string(encoding: string): unknown }) => field.string('utf8'),
  });
  return rows as unknown as (string | null)[][];
}

export function takesSeveralStatements(core: Core): boolean {
  return ((core.config as { clientFlags: number }).clientFlags & MULTI_STATEMENTS) !== 0;
}

/** Whether an error is the server's answer to a statement, and not the end of the conversation. */
export function isRefusal(error: unknown): boolean {
  const { errno, sqlState } = (error ?? {}) as Partial<ServerError>;
  return typeof sqlState === 'string' && !sqlState.startsWith('08') && !CUT_SHORT.has(errno!);
}

/** Told by its members, because a bundler may rename its class. */
export function kindOfCommand(command: Command): 'ping' | 'new-session' | 'prepare' | 'close' | 'other' {
  if ('pingResponse' in command) return 'ping';
  if ('currentConfig' in command || 'resetConnectionResponse' in command) return 'new-session';
  if ('prepareHeader' in command) return 'prepare';
  return 'id' in command ? 'close' : 'other';
}

/** The status in a packet that mysql2 does not keep: the end of some rows, or an OK with nothing to count. */
export function statusIn(packet: Packet, command: Command): number | undefined {
  const hasStatus = command._rows
    ? packet.isEOF()
    : packet.peekByte() === 0 && ['ping', 'new-session'].includes(kindOfCommand(command));
  // Both have it at the same place.
  return hasStatus ? packet.eofStatusFlags() : undefined;
}
