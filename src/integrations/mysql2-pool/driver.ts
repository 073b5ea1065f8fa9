// The parts of mysql2 that the drop-in uses and that its types leave out.
import type { EventEmitter } from 'node:events';
import mysql from 'mysql2';
import promised from 'mysql2/promise';

export type Callback = (error: unknown, ...results: unknown[]) => unknown;
export type Fields = Record<string, unknown>;

/** What mysql2 makes of a pool's options, with its defaults filled in. */
export interface PoolConfig {
  connectionConfig: Fields;
  connectionLimit: number;
  maxIdle: number;
  idleTimeout: number;
  queueLimit: number;
  waitForConnections: boolean;
}

export interface Query extends EventEmitter {
  onResult?: Callback | undefined;
  _queryOptions: Fields;
  _streamFactory?: unknown;
}

/** The callback API's connection. */
export interface Core extends EventEmitter {
  config: Fields;
  _closing?: boolean;
  _paused: boolean;
  _clusterId?: string;
  query(query: Query): unknown;
  execute(sql: unknown, values: unknown, callback: Callback): unknown;
  release(): void;
  promise(): Promised;
}

/** The promise API's connection, which is what the pool underneath lends. */
export type Promised = promised.Connection & { readonly connection: Core };

interface DriverPool extends EventEmitter {
  config: PoolConfig;
  end(callback?: Callback): void;
}

interface DriverPromisePool<CorePool> extends EventEmitter {
  pool: CorePool;
  Promise: PromiseConstructor;
  query(sql: unknown, values?: unknown): Promise<unknown>;
  execute(sql: unknown, values?: unknown): Promise<unknown>;
}

export interface ClusterNode {
  readonly id: string;
  pool: unknown;
}

export interface Namespace {
  getConnection(callback: (error: unknown, connection?: Core) => unknown): void;
}

interface DriverCluster extends EventEmitter {
  _canRetry: boolean;
  _nodes: Record<string, ClusterNode | undefined>;
  _serviceableNodeIds: string[];
  _increaseErrorCount(node: ClusterNode): void;
  _decreaseErrorCount(node: ClusterNode): void;
  add(id: unknown, config?: unknown): void;
  of(pattern?: unknown, selector?: unknown): Namespace;
}

interface CallbackModule {
  Pool: new (options: { config: PoolConfig }) => DriverPool;
  PoolCluster: new (options?: unknown) => DriverCluster;
  PoolConnection: new () => { end(callback?: Callback): unknown; _realEnd(callback?: Callback): unknown };
  ConnectionConfig: { parseUrl(url: string): Fields };
  createPool(options: Fields): DriverPool;
  createQuery(sql: unknown, values: unknown, callback: unknown, config: Fields): Query;
}

interface PromiseModule {
  PromisePool: new <CorePool>(pool: CorePool, Own?: PromiseConstructor) => DriverPromisePool<CorePool>;
  PromiseConnection: new (core: Core) => Promised;
  PromisePoolConnection: new (core: Core, Own?: PromiseConstructor) => Promised;
}

export const driver = mysql as unknown as CallbackModule;
export const promiseDriver = promised as unknown as PromiseModule;
