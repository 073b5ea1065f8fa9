// Sequelize 6 takes no pool from outside, but uses its own only through five methods. None of this is public API.
import { ConfigError, ConnectionTimeoutError, LeaseholdError, UsageError } from '../../../runtime/errors.js';
import type { Lending } from '../lending.js';

/** An instance of Sequelize 6. */
export interface SequelizeInstance {
  /** Names its database. */
  getDialect(): string;
}

/** How Sequelize would reach one server. Its `beforeConnect` hooks write to this. */
export interface ServerConfig {
  host?: string;
  port?: number;
  username?: string;
  password?: string;
  database?: string;
  dialectOptions?: Record<string, unknown>;
  keepDefaultTimezone?: boolean;
  pool: { max: number; min: number; idle: number; acquire: number; maxUses?: number };
}

export interface Sequelize<Manager> {
  constructor: { version?: string } & Record<string, new (cause: unknown) => Error>;
  options: {
    dialect?: unknown;
    timezone: string;
    clientMinMessages?: string | false;
    standardConformingStrings?: boolean;
  };
  connectionManager: Manager & {
    config: ServerConfig & { replication?: { write: ServerConfig; read: ServerConfig[] } };
    pool: Record<string, unknown> & { size?: number; write?: { size: number }; read?: { size: number } };
  };
  runHooks(name: string, ...args: unknown[]): Promise<void>;
}

/** A connection that Sequelize has, and the two ways to give it back. */
export interface Borrowed {
  readonly connection: object;
  release(): void;
  destroy(): void;
}

/** The drop-in for one server. */
export interface Server<DropIn> {
  readonly dropIn: DropIn;
  readonly lending: Pick<Lending<unknown>, 'watch' | 'end'> & { readonly pool: { inTransaction(): boolean } };
  borrow(): Promise<Borrowed>;
}

const POOL_METHODS = ['acquire', 'release', 'destroy', 'drain', 'destroyAllNow'];
const ENTRIES: Record<string, string | undefined> = { postgres: 'leasehold/pg', mysql: 'leasehold/mysql2' };
const ERRORS: Record<string, string | undefined> = {
  ECONNREFUSED: 'ConnectionRefusedError',
  ER_ACCESS_DENIED_ERROR: 'AccessDeniedError',
  ENOTFOUND: 'HostNotFoundError',
  EHOSTUNREACH: 'HostNotReachableError',
  EINVAL: 'InvalidConnectionError',
};

const replaced = new WeakSet<object>();

/** Fails now if this Sequelize is not built as expected, and not at some later query. */
export function checkSequelize<Manager>(
  given: unknown,
  dialect: string,
  hasParsers: (manager: Partial<Manager>) => boolean,
): Sequelize<Manager> {
  const sequelize = (given ?? {}) as Partial<Sequelize<Manager>>;
  const version = sequelize.constructor?.version;
  if (typeof version !== 'string')
    throw new ConfigError('sequelizePool takes an instance of Sequelize: give it new Sequelize(…).');
  if (!version.startsWith('6.'))
    throw new ConfigError(`sequelizePool works with Sequelize 6, and this is Sequelize ${version}.`);
  // Only now, as Sequelize 7 throws when it is asked for its manager.
  const { options, connectionManager: manager } = sequelize;
  if (options?.dialect !== dialect) {
    const entry = ENTRIES[String(options?.dialect)];
    throw new ConfigError(
      `This sequelizePool is for the dialect "${dialect}", and not "${String(options?.dialect)}". ` +
        (entry
          ? `Import the one from ${entry}.`
          : 'There is one for "postgres", and one for "mysql", which serves MariaDB too.'),
    );
  }
  const isAsExpected =
    manager?.config?.pool && POOL_METHODS.every((name) => typeof manager.pool?.[name] === 'function');
  if (!isAsExpected || !hasParsers(manager)) {
    throw new ConfigError(
      `The connection manager of Sequelize ${version} is not as sequelizePool expects. It is tested with 6.37: ` +
        'install that, or leave Sequelize its own pool.',
    );
  }
  if (
    replaced.has(manager) ||
    [manager.pool, manager.pool.write, manager.pool.read].some((pool) => pool?.size)
  )
    throw new UsageError('Call sequelizePool once, and before the first query of that Sequelize.');
  return given as Sequelize<Manager>;
}

/** Code that catches Sequelize's connection errors goes on getting them. */
function asSequelizeError({ constructor }: Sequelize<unknown>, error: unknown): unknown {
  if (error instanceof ConnectionTimeoutError) return new constructor.ConnectionAcquireTimeoutError!(error);
  if (error instanceof LeaseholdError) return error;
  return new constructor[ERRORS[String((error as { code?: unknown } | null)?.code)] ?? 'ConnectionError']!(
    error,
  );
}

/** Has Sequelize borrow from a drop-in for each of its servers, and gives the one that takes the writes. */
export function replacePool<DropIn>(
  sequelize: Sequelize<unknown>,
  open: (config: ServerConfig, role: 'writing' | 'reading') => Server<DropIn>,
): DropIn {
  const manager = sequelize.connectionManager;
  const { replication } = manager.config;
  const primary = open(replication ? replication.write : manager.config, 'writing');
  const replicas = replication ? replication.read.map((config) => open(config, 'reading')) : [];
  const { watch, pool } = primary.lending;
  const lent = new WeakMap<object, Borrowed>();
  let reads = 0;

  const giveBack = (connection: object, how: 'release' | 'destroy'): void => {
    const borrowed = lent.get(connection);
    if (!lent.delete(connection)) return;
    // Sequelize logs this as the name of the transaction, and clears it only after the release.
    Object.assign(connection, { uuid: undefined });
    borrowed![how]();
  };
  replaced.add(manager);
  manager.pool = {
    async acquire(type: unknown, useMaster: unknown): Promise<object> {
      // A replica would not see what the transaction has written.
      const mayUseReplica = type === 'SELECT' && !useMaster && !watch.isPinned && !pool.inTransaction();
      const server = (mayUseReplica && replicas[reads++ % replicas.length]) || primary;
      const borrowed = await server.borrow().catch((error: unknown) => {
        throw asSequelizeError(sequelize, error);
      });
      lent.set(borrowed.connection, borrowed);
      return borrowed.connection;
    },
    release: (connection: object) => giveBack(connection, 'release'),
    destroy: (connection: object) => giveBack(connection, 'destroy'),
    // As with Sequelize's own pool, `close` waits for every borrower and serves every waiter.
    drain: () => Promise.all([primary, ...replicas].map(({ lending }) => lending.end())),
    destroyAllNow: () => Promise.resolve(),
  };
  return primary.dropIn;
}
