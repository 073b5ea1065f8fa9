import { UsageError } from '../runtime/errors.js';
import type { Lender } from '../runtime/lender.js';
import { addsListener, CallersContext } from '../views/index.js';
import type { Block } from './block.js';
import { runBlock, runFunction } from './run-block.js';
import { currentScope, enclosingBlock, type Scope } from './scope.js';
import { Patience, Wait } from './wait.js';

type Callable = (...args: unknown[]) => unknown;

function leftOpenError(name: string): Error {
  return new UsageError(
    `proxy().${name}() left a transaction open. It is rolled back, because each call through a proxy may get ` +
      'another connection. Use pool.transaction(), or make all the calls inside one pool.withConnection().',
  );
}

/** Whether its connection goes back to the pool as soon as it returns. */
function isAlone({ parent, branches, lease }: Block): boolean {
  return parent === undefined && branches === 0 && lease.isHeld && !lease.isSticky;
}

/** The last argument, or the `callback` of the first, as pg takes it too. */
function callbackIn(args: readonly unknown[]): Callable | undefined {
  const inConfig = (args[0] as { callback?: unknown } | undefined)?.callback;
  const isConfig = typeof inConfig === 'function' && Object.getPrototypeOf(args[0]) === Object.prototype;
  return typeof args.at(-1) === 'function'
    ? (args.at(-1) as Callable)
    : isConfig
      ? (inConfig as Callable)
      : undefined;
}

/** One call through a proxy. It is a block, which lasts until the call has been answered. */
export class ProxyCall {
  readonly #lender: Lender;
  readonly #name: string;
  readonly #args: unknown[];
  readonly #context: CallersContext | undefined;
  /** What looks like a callback, until it has been called. It may be work for the method to run. */
  #callback: Callable | undefined;
  /** Set once the method has returned, if no other block shares its connection. */
  #alone: Block | undefined = undefined;
  #hasReturned = false;
  /** The method reports through that, and until it settles, a function that it calls is work. */
  #givesPromise = false;
  #answer: Wait | undefined = undefined;
  /** The callback that the pool has given a failure, and that the driver must not call as well. */
  #failed: Callable | undefined = undefined;

  constructor(lender: Lender, name: string, args: unknown[]) {
    this.#lender = lender;
    this.#name = name;
    this.#callback = addsListener(name) ? undefined : callbackIn(args);
    if (this.#callback || args.some((each) => typeof each === 'function'))
      this.#context = new CallersContext('LeaseholdCallback');
    this.#args = this.#context ? args.map((each) => this.#relay(each)) : args;
  }

  start(): Promise<unknown> {
    const work = (connection: never): unknown => this.#call(connection);
    const outcome = runBlock(this.#lender, work, undefined, (block, scope) => this.#run(block, scope, work));
    // With no connection, nothing tells a callback from work. But work comes alone, as in `transaction(fn)`.
    const mayBeWork = this.#args.length === 1 && typeof this.#args[0] === 'function';
    if (this.#callback === undefined || mayBeWork) return outcome;
    // Its caller may never look at the promise.
    outcome.catch((error: unknown) => {
      if (!this.#givesPromise && (this.#failed = this.#callback)) process.nextTick(this.#failed, error);
    });
    return outcome;
  }

  async #run(block: Block, scope: Scope | undefined, work: (connection: never) => unknown): Promise<unknown> {
    block.isOneCall = true;
    const returned = runFunction(block, scope, work);
    this.#givesPromise = returned instanceof Promise;
    this.#hasReturned = !this.#givesPromise;
    if (isAlone(block)) this.#alone = block;
    const result = await (this.#isCallbackDue(block)
      ? this.#calledBack(block).then(() => returned)
      : returned);
    this.#hasReturned = true;
    // The caller of a lone BEGIN must hear that it is rolled back, or its next statements would each commit.
    if (isAlone(block) && this.#isLeftOpen(block)) throw leftOpenError(this.#name);
    return result;
  }

  #call(connection: Record<string, unknown>): unknown {
    const method = connection[this.#name];
    if (typeof method === 'function') return Reflect.apply(method, connection, this.#args);
    throw new UsageError(
      `The connection has no method ${JSON.stringify(this.#name)}. A proxy passes on only method calls: ` +
        'use withConnection() for anything else.',
    );
  }

  /** The adapter says that the method calls back, or that the call has left work in flight. */
  #isCallbackDue({ lease }: Block): boolean {
    if (this.#callback === undefined || this.#givesPromise || !lease.isHeld) return false;
    const { adapter } = this.#lender.config;
    const connection = lease.record.slot!.connection as object;
    const manner = adapter.fenceRules?.refusal?.(connection, this.#name, this.#args);
    if (manner === undefined) return this.#args.length > 1 && adapter.isDirty?.(connection) === true;
    // The driver keeps any other function, and what it gives that later is no answer.
    if (manner !== 'callback' && typeof manner !== 'function') this.#callback = undefined;
    return this.#callback !== undefined;
  }

  #calledBack({ lease }: Block): Promise<void> {
    return new Promise((resolve, reject) => {
      const patience = new Patience(this.#lender, { timeoutMs: Infinity });
      const waiting = { lines: [lease.waits], patience, movedAt: () => 0, cause: () => 'ofTurn' as const };
      lease.waits.add((this.#answer = new Wait({ ...waiting, resolve, reject })));
    });
  }

  #isLeftOpen({ lease }: Block): boolean {
    const { transactions } = this.#lender.config.adapter;
    const { connection } = lease.record.slot!;
    // A callback that was not waited for may come after the connection has been closed.
    if (transactions?.isOpen === undefined || connection === undefined) return false;
    return lease.pin?.gate.borrowed.isLeftOpenBy(lease) ?? transactions.isOpen(connection);
  }

  #relay(value: unknown): unknown {
    if (typeof value === 'function')
      return new Proxy(value as Callable, {
        apply: (fn, self, given: unknown[]) => this.#apply(fn, self, given),
      });
    const isHolder =
      this.#callback && (value as { callback?: unknown } | undefined)?.callback === this.#callback;
    return isHolder ? { ...(value as object), callback: this.#relay(this.#callback) } : value;
  }

  /** Work that the method runs is part of the block. What comes later belongs where its function was given. */
  #apply(fn: Callable, self: unknown, given: unknown[]): unknown {
    if (fn === this.#failed) return undefined;
    const isAnswer = fn === this.#callback && this.#hasReturned;
    if (fn === this.#callback) this.#callback = undefined;
    if (!isAnswer && enclosingBlock(this.#lender, currentScope())?.isRunning)
      return Reflect.apply(fn, self, given);
    const isSuccess = isAnswer && given.length === 2 && (given[0] ?? null) === null;
    const args =
      isSuccess && this.#alone && this.#isLeftOpen(this.#alone) ? [leftOpenError(this.#name)] : given;
    if (isAnswer) this.#answer?.grant();
    return this.#context!.runInAsyncScope(fn, self, ...args);
  }
}
