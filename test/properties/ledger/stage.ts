import type { Pool } from '../../../src/index.js';
import type { Fault, Setup, Shard } from './program.js';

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
  /** `query` of the drop-in for pg.Pool. Where there is none, a checkout for one statement stands in. */
  dropIn?(shard: Shard, sql: string): Promise<unknown>;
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
