import type { Pool, Registry } from '../../../src/index.js';
import type { Fault, Setup, Shard } from './program.js';
import type { Values } from './record.js';

/** What a program uses of a drop-in. */
export interface DropIn<Db> {
  query(sql: string): Promise<unknown>;
  connect(): Promise<{ db: Db; release(): void }>;
  transaction(work: () => unknown, options?: object): Promise<unknown>;
  withSettings(settings: Record<string, string>, work: () => unknown): Promise<unknown>;
}

/** What a program runs against: two pools, their driver, and a way to look at their databases from outside. */
export interface Stage<Db = unknown> {
  /** What the stage has made of the program's setup. */
  readonly setup: Setup;
  readonly pools: Record<Shard, Pool<Db>>;
  /** On a real clock, any wait may run out because the machine is busy. */
  readonly isTimeVirtual: boolean;
  /** Gives a number that no row has had. */
  nextRow(): number;
  /** Which connection a `db` stands for. */
  connectionOf(db: Db): unknown;
  send(db: Db, sql: string): unknown;
  /** Left out if the driver has no callbacks. */
  sendThen?(db: Db, sql: string, callback: (error: unknown) => void): unknown;
  /** Left out if the driver has no events. */
  listen?(db: Db, sql: string, listener: () => void): void;
  /** The drop-in on a shard, or with none one that follows the registry. By default, what drop-ins are made of. */
  dropIn?(shard: Shard | undefined, registry: Registry<unknown>): DropIn<Db>;
  /** What the registry is given, if not the pools themselves. */
  readonly entries?: readonly object[];
  /** The settings that each row was written with. Left out if the adapter takes none. */
  settingsOfRows?(shard: Shard): Promise<Map<number, Values>>;
  /** `connection` is that of the nearest `db`, if there is one. */
  inflict(fault: Fault, shard: Shard, connection: unknown): unknown;
  /** Whether the database or its driver made this error. */
  isDatabaseError(error: unknown): boolean;
  /** The table as `db` sees it. */
  rowsSeenBy(db: Db): Promise<number[]>;
  /** The table, read over a connection that is not the pool's. */
  committedRows(shard: Shard): Promise<number[]>;
  /** Every row that reached the driver, in order, if the stage can tell. */
  sentRows?(shard: Shard): number[];
}

export const SELECT = 'SELECT id FROM ledger';

export const forEachShard = <T>(make: (shard: Shard) => T): Record<Shard, T> => ({
  default: make('default'),
  other: make('other'),
});
