import type pg from 'pg';
import { beginBatch, sendBatch } from '../../adapters/pg/for-drop-in.js';
import type { Lease } from '../../index.js';
import { readClock } from '../../runtime/environment.js';
import type { QueryTimings } from './quick-reads.js';

type Query = (config: unknown, values: unknown, done: (error: unknown, result: unknown) => void) => unknown;

/** What a batch needs of the one who makes them. */
export interface Dispatcher {
  /** That of an empty query. */
  readonly roundTripMs: number;
  /** `tookMs` leaves out the round trip. */
  ended(batch: Batch, tookMs: number): void;
}

/** Reads that go out in one write, on a lease that the pool holds. Each is a request of its own, with its own Sync. */
export class Batch {
  readonly size: number;
  readonly #dispatcher: Dispatcher;
  readonly #lease: Lease<unknown>;
  readonly #client: pg.Client;
  #added = 0;
  #answered = 0;
  /** When the server could begin on the query that it is at. */
  #since = Infinity;
  #tookMs = 0;

  constructor(dispatcher: Dispatcher, lease: Lease<unknown>, client: pg.Client, size: number) {
    this.size = size;
    this.#dispatcher = dispatcher;
    this.#lease = lease;
    this.#client = client;
    beginBatch(client);
  }

  /** Each caller calls this once, in its own async context. The last call sends all. */
  add(timings: QueryTimings, config: unknown, values: unknown): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const done = (error: unknown, result?: unknown): void => {
        if (error) reject(error);
        else resolve(result);
        this.#hear(timings);
      };
      try {
        (this.#client as { query: Query }).query(config, values, done);
      } catch (error) {
        done(error);
      }
      if (++this.#added < this.size) return;
      sendBatch(this.#client);
      this.#since = readClock() + this.#dispatcher.roundTripMs;
    });
  }

  #hear(timings: QueryTimings): void {
    const now = readClock();
    const ms = Math.max(0, now - this.#since);
    timings.took(ms);
    this.#tookMs += ms;
    this.#since = now;
    if (++this.#answered < this.size) return;
    this.#dispatcher.ended(this, this.#tookMs);
    this.#lease[Symbol.dispose]();
  }
}
