import type { Socket } from 'node:net';
import type { Connection as CallbackConnection } from 'mysql2';

/** Bits of the status that the server sends with every answer but an error. */
export const IN_TRANSACTION = 0x0001;
export const AUTOCOMMIT = 0x0002;

export interface Statement {
  id: number;
  query: string;
  close(): unknown;
}

/** One exchange with the server. */
export interface Command {
  sql?: unknown;
  statement?: Statement;
  /** The statement that a CloseStatement closes. */
  id?: number;
  /** False for a Prepare whose statement the driver will never close by itself. */
  useCache?: boolean;
  onResult?: (error: unknown, statement?: Statement) => void;
  /** The results so far: rows, or the header of a statement that gives none. */
  _rows?: { serverStatus?: number; stateChanges?: { schema: string | null } }[];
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
