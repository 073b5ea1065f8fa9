import promised from 'mysql2/promise';
import { ConfigError, ConnectionTimeoutError, LeaseholdError } from '../../runtime/errors.js';
import { executeCall, queryCall } from './calls.js';
import { driver, type Callback, type ClusterNode, type Namespace } from './driver.js';
import { settingsOf } from './options.js';
import { Pool } from './pool.js';
import { promiseOfConnection } from './promise-pool.js';
import { runThrough } from './statements.js';

/** A refusal that mysql2 does not have, such as a timeout behind other borrowers, says nothing against the server. */
function isServersFault(error: unknown, pool: Pool): boolean {
  if (error instanceof ConnectionTimeoutError) return !pool._lending().pool.isConnected();
  return !(error instanceof LeaseholdError && String(error.code).startsWith('LEASEHOLD_'));
}

/** mysql2's own cluster, with its patterns, selectors and error counts, and a drop-in for each node. */
export class PoolCluster extends driver.PoolCluster {
  override add(id: unknown, options?: unknown): void {
    const isNamed = typeof id !== 'object';
    if (isNamed && this._nodes[id as string]) return;
    // A node fails its callers at once, so that the cluster can try the next.
    const pool = new Pool(
      settingsOf(isNamed ? options : id, isNamed ? { name: `${id as string}` } : {}),
      true,
    );
    super.add(isNamed ? id : {}, {});
    this._nodes[this._serviceableNodeIds.at(-1)!]!.pool = pool;
  }

  poolOf(id: string): Pool {
    const node = Object.hasOwn(this._nodes, id) ? this._nodes[id] : undefined;
    if (node) return node.pool as Pool;
    const known = this._serviceableNodeIds.join(', ') || 'none';
    throw new ConfigError(`The cluster has no node ${JSON.stringify(id)}. Its nodes are: ${known}.`);
  }

  override of(pattern?: unknown, selector?: unknown): Namespace {
    const namespace = super.of(pattern, selector);
    return Object.hasOwn(namespace, 'query') ? namespace : Object.assign(namespace, STATEMENT_METHODS);
  }

  _getConnection(node: ClusterNode, callback: Callback): void {
    const pool = node.pool as Pool;
    pool.getConnection((error, connection) => {
      if (error && !isServersFault(error, pool)) return this.#failWithoutRetry(callback, error);
      if (error) this._increaseErrorCount(node);
      else this._decreaseErrorCount(node);
      return error ? callback(error) : callback(null, Object.assign(connection!, { _clusterId: node.id }));
    });
  }

  /** mysql2 tries again until no node is left, which would be for ever if the error counts against none. */
  #failWithoutRetry(callback: Callback, error: unknown): void {
    const canRetry = this._canRetry;
    this._canRetry = false;
    try {
      callback(error);
    } finally {
      this._canRetry = canRetry;
    }
  }
}

const STATEMENT_METHODS = {
  query(this: Namespace, sql: unknown, values?: unknown, callback?: unknown): unknown {
    const [query, statement] = queryCall(sql, values, callback, {});
    runThrough(this, statement);
    return query;
  },

  execute(this: Namespace, sql: unknown, values?: unknown, callback?: unknown): void {
    runThrough(this, executeCall(sql, values, callback));
  },
};

interface PromiseCluster {
  poolCluster: PoolCluster;
  Promise: PromiseConstructor;
  of(pattern?: unknown, selector?: unknown): { poolNamespace: Namespace };
}

/** mysql2 does not export this class, so one of its making is given our cluster's methods. */
export function createPromiseCluster(options: promised.PoolClusterOptions | undefined): unknown {
  const cluster = promised.createPoolCluster(options) as unknown as PromiseCluster;
  const { Promise: Own, poolCluster: heard } = cluster;
  const core = (cluster.poolCluster = new PoolCluster(options));
  for (const event of ['warn', 'remove', 'online', 'offline'])
    core.on(event, (...values: unknown[]) => heard.emit(event, ...values));
  const of = cluster.of.bind(cluster);
  return Object.assign(cluster, {
    add: (id: unknown, given?: unknown) => core.add(id, given),
    poolOf: (id: string) => core.poolOf(id).promise(Own),
    getConnection: (pattern?: unknown, selector?: unknown) =>
      promiseOfConnection(core.of(pattern, selector), Own),
    of(pattern?: unknown, selector?: unknown) {
      const namespace = of(pattern, selector);
      return Object.assign(namespace, {
        getConnection: () => promiseOfConnection(namespace.poolNamespace, Own),
      });
    },
  });
}
