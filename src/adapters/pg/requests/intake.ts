import type pg from 'pg';
import { withKeys } from '../../shared/config/with-keys.js';
import {
  hasOwnSubmit,
  isPipelined,
  isSubmittable,
  parametersOf,
  queryClassOf,
  queueOf,
  takeOverQueue,
  valueMapperOf,
  type DriverQuery,
  type Value,
} from '../driver.js';
import type { Patches } from '../patches.js';
import { asReason } from './cancel.js';
import type { Queue } from './queue.js';
import { Request, type Holder } from './request.js';

type Query = (this: pg.Client, ...args: unknown[]) => unknown;

/** What is known of a borrower's own query object from its way through a view. */
export const holders = new WeakMap<DriverQuery, Holder>();
/** See {@link Request.lateText}. */
export const lateTexts = new WeakMap<DriverQuery, () => string>();

/** The text that a query, or the first argument of `client.query`, shows. A query stream keeps it in its cursor. */
export function textIn(query: Pick<DriverQuery, 'text' | 'cursor'>): string | undefined {
  const text = query.text ?? query.cursor?.text;
  return typeof text === 'string' ? text : undefined;
}

/**
 * Turns each call of `client.query` into a request. The call goes through `Client.prototype.query`, so that tracers
 * see it, and its query is then taken out of pg's queue.
 */
export class Intake {
  /** See {@link Request.isLone}. It holds for the calls that are being made now. */
  isLone = false;
  /** pg has called the hook that replaces its sending. */
  isHeard = false;

  private readonly client: pg.Client;
  private readonly queue: Queue;
  private readonly queued: DriverQuery[];
  private readonly Query: unknown;
  private readonly mapValue: (value: unknown) => unknown;
  private signal: unknown = undefined;
  private timeoutMs = 0;
  /** The newest query is left in pg's queue while it waits, as a tracer looks for it there. */
  private shown: DriverQuery | undefined = undefined;

  constructor(queue: Queue, patches: Patches) {
    const { client } = queue;
    this.client = client;
    this.queue = queue;
    this.queued = queueOf(client);
    this.Query = queryClassOf(client);
    this.mapValue = valueMapperOf(client)!;
    takeOverQueue(client, patches, () => this.takeQueued());
    const own = Object.getOwnPropertyDescriptor(client, 'query')?.value as Query | undefined;
    const prototype = Object.getPrototypeOf(client) as { query: Query };
    // Looked up at each call, as tracers and test tools patch the prototype at any time.
    patches.replaceMember(client, 'query', (...args: unknown[]) => this.call(own ?? prototype.query, args));
    patches.listen(client, 'drain', () => this.stopShowing());
    for (const event of ['error', 'end']) patches.listen(client.connection, event, () => this.stopShowing());
  }

  private stopShowing(): void {
    if (this.shown !== undefined && this.queued[0] === this.shown) this.queued.shift();
    this.shown = undefined;
  }

  private call(query: Query, args: unknown[]): unknown {
    const { client } = this;
    const config = args[0] as { signal?: unknown; query_timeout?: unknown } | null | undefined;
    const parameters = parametersOf(client);
    const forAll = parameters.query_timeout;
    const isObject = typeof config === 'object' && config !== null;
    const signal = isObject ? (config.signal ?? undefined) : undefined;
    const own = isObject ? config.query_timeout : undefined;
    this.stopShowing();
    if (signal === undefined && !own && !forAll) return query.apply(client, args);

    // pg's own timer would only stop waiting, so it is kept from seeing the timeout.
    const isOwnObject = isSubmittable(args[0]);
    if (own && isOwnObject) config!.query_timeout = undefined;
    else if (own) args[0] = withKeys(config!, { query_timeout: undefined });
    parameters.query_timeout = undefined;
    [this.signal, this.timeoutMs] = [signal, Number(own || forAll) || 0];
    try {
      const result = query.apply(client, args);
      if (signal === undefined || !(result instanceof Promise)) return result;
      return result.catch((error: unknown) => Promise.reject(asReason(error)));
    } finally {
      [this.signal, this.timeoutMs] = [undefined, 0];
      parameters.query_timeout = forAll;
      if (own && isOwnObject) config!.query_timeout = own;
    }
  }

  private takeQueued(): void {
    const { queue, queued } = this;
    this.isHeard = true;
    this.stopShowing();
    let query: DriverQuery | undefined;
    while (queued.length > 0) queue.add(this.requestFor((query = queued.shift()!)));
    if (query === undefined || queue.isAtRest || queue.sent.first?.query === query) return;
    this.stopShowing();
    queued.push((this.shown = query));
  }

  private requestFor(query: DriverQuery): Request {
    const { queue } = this;
    const request = new Request(query, 'borrower');
    request.text = textIn(query);
    request.sendsItself =
      query.constructor !== this.Query || !!query.rows || !!query.portal || !hasOwnSubmit(query);
    request.settings = queue.session.link.settings?.();
    request.holder = holders.get(query);
    request.lateText = lateTexts.get(query);
    if (request.lateText !== undefined) lateTexts.delete(query);
    request.isLone = this.isLone;
    request.isBatched = queue.isGathering;
    request.isExclusive = request.sendsItself || this.isLone || this.needsStatus(request);
    request.timeoutMs = this.timeoutMs;
    try {
      if (this.signal !== undefined) queue.canceller.watchSignal(request, this.signal);
      if (!request.isBatched) queue.canceller.startTimeout(request);
      if (!request.sendsItself) this.readQuery(request);
    } catch (error) {
      request.failSoon(error, this.client.connection);
    }
    return request;
  }

  /** In a pipeline: whether it is rewritten by the transaction's status, or could end the pool's transaction. */
  private needsStatus(request: Request): boolean {
    if (!isPipelined(this.client)) return false;
    const { session } = this.queue;
    if (request.lateText !== undefined) return true;
    return (
      session.transaction.isGuarding &&
      session.read(request.text ?? '').kinds.some((kind) => kind !== 'plain')
    );
  }

  /** Throws what pg would report for a query that cannot be sent. */
  private readQuery(request: Request): void {
    const { values, name } = request.query;
    if (request.text === undefined && typeof name !== 'string')
      throw new Error('A query must have either text or a name. Supplying neither is unsupported.');
    if (!values) return;
    if (!Array.isArray(values)) throw new Error('Query values must be an array');
    const mapped = new Array<Value>(values.length);
    for (let index = 0; index < values.length; index++) {
      const value = this.mapValue(values[index]) ?? null;
      mapped[index] = value === null || value instanceof Buffer ? value : `${value as string}`;
    }
    if (request.text !== '' || name) request.values = mapped;
  }
}
