import type pg from 'pg';
import { takeOverColumns, type Describe } from './columns.js';
import {
  beforeSending,
  isPipelined,
  isReady,
  queuedQueries,
  sendQueued,
  setPipelined,
  type DriverQuery,
} from './driver.js';
import { LeadIn } from './lead-in.js';
import { OneWrite } from './one-write.js';
import type { Repertoire } from './prepared/repertoire.js';
import { findRoute } from './prepared/route.js';
import { PreparedStatements } from './prepared/statements.js';
import type { Taps } from './taps.js';
import type { TransactionWatch } from './transaction-watch.js';

/** Has the last word on how each query goes out: behind a lead-in, as a prepared statement, or as it is. */
export class Sending {
  readonly leadIn: LeadIn;
  /** Nothing is sent while a cancel could hit it, or while the queue is being put in order. */
  isHeld = false;
  readonly #client: pg.Client;
  readonly #taps: Taps;
  readonly #transaction: TransactionWatch;
  #describe!: Describe;
  #oneWrite: OneWrite | undefined = undefined;
  #prepared: PreparedStatements | undefined = undefined;
  /** Set while the pipeline holds reads of different callers, so that one may be repeated out of its turn. */
  #batch: { readonly wasPipelined: boolean } | undefined = undefined;

  constructor(client: pg.Client, taps: Taps, transaction: TransactionWatch) {
    this.#client = client;
    this.#taps = taps;
    this.#transaction = transaction;
    this.leadIn = new LeadIn(client);
  }

  watch(): void {
    beforeSending(this.#client, this.#taps, () => this.#arrange());
    this.#describe = takeOverColumns(this.#client, this.#taps);
  }

  get oneWrite(): OneWrite {
    return (this.#oneWrite ??= new OneWrite(this.#client, this.#taps));
  }

  /** Turns `preparedStatements` on, if the way to the server allows it. */
  async prepareRepeats(repertoire: Repertoire): Promise<void> {
    const route = await findRoute(this.#client);
    if (route === 'blind pooler') return repertoire.warnOfPooler();
    const { leadIn, oneWrite } = this;
    const ground = { client: this.#client, taps: this.#taps, leadIn, oneWrite, describe: this.#describe };
    this.#prepared = new PreparedStatements(ground, repertoire, route === 'tracking pooler');
  }

  /** Sends nothing until `arrange` has returned. */
  after<T>(arrange: () => T): T {
    const wasHeld = this.isHeld;
    this.isHeld = true;
    try {
      return arrange();
    } finally {
      this.isHeld = wasHeld;
      sendQueued(this.#client);
    }
  }

  /** For a client at rest: sends queries without waiting for answers, until it is at rest again. */
  beginBatch(): void {
    this.#batch ??= { wasPipelined: isPipelined(this.#client) };
    setPipelined(this.#client, true);
  }

  onDrain(): void {
    if (this.#batch) setPipelined(this.#client, this.#batch.wasPipelined);
    this.#batch = undefined;
  }

  /** Gives false to hold the queue back. */
  #arrange(): boolean {
    if (this.isHeld) return false;
    if (this.#prepared === undefined && this.leadIn.due === undefined) return true;
    const queue = queuedQueries(this.#client);
    if (queue.length === 0) return true;
    if (isPipelined(this.#client)) return this.#arrangePipeline(queue, this.#prepared!);
    if (isReady(this.#client)) this.#arrangeNext(queue[0]!);
    return true;
  }

  #arrangeNext(query: DriverQuery): void {
    const { leadIn } = this;
    const { due } = leadIn;
    if (due === undefined) return this.#prepared?.adopt(query, this.#transaction.isOpen);
    if (!leadIn.canGoWith(query)) return leadIn.goBefore(query);
    if (due.isWipe) this.#prepared?.overlook(query);
    else this.#prepared?.adopt(query, true);
    leadIn.goWith(query);
  }

  /** One borrower's queries must run in order, and what one does to the session is known only from its answer. */
  #arrangePipeline(queue: readonly DriverQuery[], prepared: PreparedStatements): boolean {
    if (!this.#batch && prepared.mayRepeat) return false;
    const isFree = this.#batch !== undefined || (queue.length === 1 && isReady(this.#client));
    for (const query of queue) {
      if (isFree) prepared.adopt(query, this.#transaction.isOpen);
      else prepared.overlook(query);
    }
    return true;
  }
}
