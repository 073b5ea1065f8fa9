import type pg from 'pg';
import { answersBatch, measureRoundTrip } from '../../adapters/pg/for-drop-in.js';
import type { Lease } from '../../index.js';
import { isHeld, sharingOf, watchOf, type PoolWatch, type Sharing } from '../../pool/for-integrations.js';
import type { Link } from '../../runtime/adapter.js';
import { Batch } from './batch.js';
import { hasBorrowListeners, query, rethrowForCaller, type DropIn } from './borrow.js';
import { Gathering } from './gathering.js';
import { newTimings, type QueryTimings } from './quick-reads.js';

/** Beyond the round trip, for the batch that tries out the way to the server. */
const TRIAL_MS = 1000;

/** By the pool underneath, for each drop-in that has the option. */
export const batchings = new WeakMap<object, Batching>();

/** The text of a call that asks for one whole answer, and for nothing of its own such as a timeout. */
function ordinaryText(config: unknown, values: unknown): unknown {
  if (values && !Array.isArray(values)) return undefined;
  if (typeof config !== 'object' || config === null) return config;
  const {
    text,
    values: own,
    submit,
    rows,
    portal,
    signal,
    query_timeout,
  } = config as Record<string, unknown>;
  return submit || rows || portal || signal || query_timeout || (own && !Array.isArray(own))
    ? undefined
    : text;
}

/**
 * `pool.query` with `batchQueries`. Each call waits in the pool's queue like any other. A quick read that gets a
 * connection takes along the quick reads that are next in line.
 */
export class Batching {
  readonly #pool: DropIn;
  readonly #watch: PoolWatch;
  readonly #sharing: Sharing;
  readonly #timings = newTimings();
  readonly #gathering: Gathering;
  /** Whether the way to the server takes batches. Unknown until the first connect. */
  #arePossible: boolean | undefined = undefined;
  #hasWarned = false;

  constructor(pool: DropIn) {
    this.#pool = pool;
    this.#watch = watchOf(pool.leasehold)!;
    this.#sharing = sharingOf(pool.leasehold);
    this.#gathering = new Gathering(this.#watch, this.#sharing);
  }

  /** Opens a client, and with the first ones finds out whether a pooler on the way would leave a batch unanswered. */
  async connect(
    open: (broken: Link['broken']) => Promise<pg.Client>,
    close: (client: pg.Client) => unknown,
    broken: Link['broken'],
  ): Promise<pg.Client> {
    // The end of a client that is not kept is no news to the pool.
    let isKept = false;
    const client = await open((error) => isKept && broken(error));
    try {
      const roundTripMs = (this.#gathering.roundTripMs = await measureRoundTrip(client));
      isKept = this.#arePossible !== undefined || (await answersBatch(client, TRIAL_MS + 4 * roundTripMs));
    } finally {
      if (!isKept) await close(client);
    }
    this.#arePossible = isKept && this.#arePossible !== false;
    if (isKept) return client;
    this.#warn(
      'batchQueries is turned off, because a pooler on the way to the server did not answer a batch.',
    );
    return open(broken);
  }

  query(config: unknown, values: unknown): Promise<unknown> {
    const text = ordinaryText(config, values);
    const pool = this.#pool;
    if (hasBorrowListeners(pool)) this.warnOfBystander();
    else if (typeof text === 'string' && this.#arePossible !== false && !pool.ending && !this.#watch.isPinned)
      return this.#query(this.#timings.of(text), config, values);
    return query(pool, config, values);
  }

  warnOfBystander(): void {
    this.#warn(
      'batchQueries has no effect while pool.connect is replaced, as a tracer does, or the pool has an "acquire" or ' +
        '"release" listener: these expect a client for each query.',
    );
  }

  #warn(message: string): void {
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    process.emitWarning(message, { type: 'LeaseholdWarning', code: 'LEASEHOLD_BATCH_QUERIES' });
  }

  async #query(timings: QueryTimings, config: unknown, values: unknown): Promise<unknown> {
    let lease: Lease<pg.PoolClient>;
    try {
      const { isQuickRead } = timings;
      const given: unknown = await this.#sharing.checkout(isQuickRead);
      lease = given as Lease<pg.PoolClient>;
      let batch = given instanceof Batch ? given : undefined;
      if (batch === undefined && isQuickRead && this.#arePossible) {
        const heldBack = this.#gathering.holdBack(lease);
        batch = (heldBack && (await heldBack)) ?? this.#gathering.gather(lease);
      }
      if (batch !== undefined) return await batch.add(timings, config, values);
    } catch (error) {
      rethrowForCaller(error);
    }
    // It lost its connection while it was held back, and has sent nothing.
    if (!isHeld(lease)) return this.#query(timings, config, values);
    const start = performance.now();
    try {
      return await query(this.#pool, config, values, lease);
    } finally {
      timings.took(Math.max(0, performance.now() - start - this.#gathering.roundTripMs));
    }
  }
}
