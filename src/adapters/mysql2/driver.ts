import type { Socket } from 'node:net';
import type { Connection as CallbackConnection } from 'mysql2';

/** Bits of the status that the server sends with every answer but an error. */
export const IN_TRANSACTION = 0x0001;
export const AUTOCOMMIT = 0x0002;
export const STATE_CHANGED = 0x4000;

export interface Statement {
  id: number;
  query: string;
  close(): unknown;
}

/** One exchange with the server. Its class says which: Query, Execute, Prepare, ChangeUser and so on. */
export interface Command {
  sql?: unknown;
  statement?: Statement;
  /** The statement that a CloseStatement closes. */
  id?: number;
  /** A Prepare that `execute` made. The driver closes those statements itself. */
  useCache?: boolean;
  onResult?: (error: unknown, statement?: Statement) => void;
  _rows?: { stateChanges?: { schema: string | null } }[];
}

export interface Packet {
  isError(): boolean;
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
  serverStatus: number;
  clientEncoding: string;
  handlePacket(packet?: Packet): void;
  addCommand(command: Command): unknown;
  _command?: Command | null;
  _commands: { length: number; pop(): Command; unshift(command: Command): unknown };
  _paused: boolean;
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

/** Sends a statement as soon as the running command ends, ahead of those that wait behind it. */
export function runNext(core: Core, sql: string): void {
  const waiting = core._commands.length;
  core.query(sql, () => {});
  // It was not queued if the connection is closing.
  if (core._commands.length > waiting) core._commands.unshift(core._commands.pop());
}

/** The database that the latest answer says the session has moved to, if it says so. */
export function reportedDatabase(core: Core, command: Command): string | undefined {
  if (!(core.serverStatus & STATE_CHANGED)) return undefined;
  return command._rows?.at(-1)?.stateChanges?.schema ?? undefined;
}
