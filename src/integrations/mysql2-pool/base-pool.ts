import { tracingChannel } from 'node:diagnostics_channel';
import type { Connection } from 'mysql2/promise';
import { markEntries } from '../../pool/for-integrations.js';
import { UsageError } from '../../runtime/errors.js';
import { nextTick, throwUncaught } from '../../runtime/real-timers.js';
import type { DropInTransactionOptions, Lending } from '../drop-in/index.js';
import { borrow } from './borrow.js';
import { executeCall, queryCall } from './calls.js';
import { driver, type Callback, type Core, type PoolConfig, type Query } from './driver.js';
import { Loan } from './loan.js';
import { run, runThrough, type Statement } from './statements.js';

type OnConnection = (error: unknown, connection?: Core) => unknown;

/** Where mysql2 tells tracers of each borrow. */
const borrows = tracingChannel('mysql2:pool:connect');

/** This runs in a promise's handler, where a callback's throw would become a rejection. */
function handOver(callback: OnConnection, core: Core): void {
  try {
    callback(null, core);
  } catch (thrown) {
    throwUncaught(thrown);
  }
}

/** The callback API over whichever pool `_lending` names. Members that begin with `_` are not public, as in mysql2. */
export abstract class BasePool extends driver.Pool {
  #ending: Promise<void> | undefined;

  constructor(config: PoolConfig) {
    super({ config });
    // It holds the password, so it is not shown when the pool is logged.
    Object.defineProperty(this, 'config', { enumerable: false });
  }

  /** Throws if the running code has no pool to borrow from. */
  abstract _lending(): Lending<Connection>;
  abstract _end(): Promise<void>;
  abstract transaction<T>(work: () => T | PromiseLike<T>, options?: DropInTransactionOptions): Promise<T>;

  /** Whether the promise API is to take a stack at every call, as mysql2's does. */
  get _takesStacksEarly(): boolean {
    return false;
  }

  /** mysql2's constructor would start a timer here. */
  _removeIdleTimeoutConnections(): void {}

  getConnection(callback: OnConnection): void {
    if (typeof callback !== 'function')
      throw new UsageError(
        'This getConnection takes a callback. For a promise, call pool.promise().getConnection().',
      );
    const lend = (done: OnConnection): void => this._lend((loan) => handOver(done, loan.core), done);
    if (!borrows.hasSubscribers) return lend(callback);
    const { database = '', socketPath, host, port } = this.config.connectionConfig;
    const context = {
      database,
      serverAddress: socketPath || host,
      serverPort: socketPath ? undefined : port,
    };
    borrows.traceCallback(lend, 0, context, undefined, callback);
  }

  releaseConnection(connection: Pick<Core, 'release'>): void {
    connection.release();
  }

  query(sql: unknown, values?: unknown, callback?: unknown): Query {
    const [query, statement] = queryCall(sql, values, callback, this.config.connectionConfig);
    this._run(statement);
    return query;
  }

  execute(sql: unknown, values?: unknown, callback?: unknown): void {
    this._run(executeCall(sql, values, callback));
  }

  /** Whether nobody expects to see each borrow go through `getConnection`. */
  get _mayBorrowDirectly(): boolean {
    return this.getConnection === ownMethods.getConnection && !borrows.hasSubscribers;
  }

  _lend(lent: (loan: Loan) => void, failed: (error: unknown) => unknown): void {
    this.#withLending(failed, (lending) =>
      borrow(lending, (lease) => lent(new Loan(lending, lease)), failed),
    );
  }

  _run(statement: Statement): void {
    if (!this._mayBorrowDirectly) return runThrough(this, statement);
    this.#withLending(statement.answer, (lending) => run(lending, statement));
  }

  override end(callback?: Callback): void {
    Object.assign(this, { _closed: true });
    void (this.#ending ??= this._end()).then(() => typeof callback === 'function' && nextTick(callback));
  }

  #withLending(failed: (error: unknown) => unknown, use: (lending: Lending<Connection>) => void): void {
    let lending: Lending<Connection>;
    try {
      lending = this._lending();
    } catch (error) {
      return nextTick(failed, error);
    }
    use(lending);
  }
}

markEntries(BasePool.prototype, ['getConnection', 'query', 'execute']);

const { getConnection, query, execute } = BasePool.prototype as Record<keyof BasePool, unknown>;
/** In mysql2 each API is built on these, so code that replaces one expects every call to go through it. */
export const ownMethods = { getConnection, query, execute };
