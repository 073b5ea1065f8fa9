import type pg from 'pg';
import { sessionOf, type Session } from '../../adapters/pg/session.js';
import type { Lease } from '../../index.js';
import type { Habit } from './quick-reads.js';

/** In place of a result: this read was held up or cut off by another, and is to be sent again by itself. */
export const AGAIN = Symbol('again');

interface Seat {
  readonly habit: Habit;
  readonly resolve: (result: unknown) => void;
  isAnswered: boolean;
}

type Query = (config: unknown, values: unknown, done: (error: unknown, result: unknown) => void) => unknown;

/** What a batch needs of the one who makes them. */
export interface Dispatcher {
  /** That of an empty query. */
  readonly roundTripMs: number;
  ended(batch: Batch): void;
}

/** Reads that go out in one write, on a lease that the pool holds. Each is a request of its own, with its own Sync. */
export class Batch {
  readonly size: number;
  readonly #dispatcher: Dispatcher;
  readonly #lease: Lease<unknown>;
  readonly #client: pg.Client;
  readonly #session: Session;
  readonly #seats: Seat[] = [];
  #answers = 0;
  /** When the server could begin on the query that it is at. */
  #since = 0;
  #answersAtLastLook = -1;
  #looksInVain = 0;
  #hasToldOfLoss = false;

  constructor(dispatcher: Dispatcher, lease: Lease<unknown>, client: pg.Client, size: number) {
    this.size = size;
    this.#dispatcher = dispatcher;
    this.#lease = lease;
    this.#client = client;
    this.#session = sessionOf(client)!;
    this.#session.sending.beginBatch();
    this.#session.sending.oneWrite.begin();
  }

  /** Each caller calls this once, in its own async context. The last call sends all. */
  add(habit: Habit, config: unknown, values: unknown): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const seat: Seat = { habit, resolve, isAnswered: false };
      const done = (error: unknown, result?: unknown): void => {
        if (!this.#hear(seat)) return;
        if (!error) resolve(result);
        else if (this.#isOthersFault(error)) resolve(AGAIN);
        else reject(error);
        if (this.#answers === this.size) this.#end();
      };
      this.#seats.push(seat);
      try {
        (this.#client as { query: Query }).query(config, values, done);
      } catch (error) {
        done(error);
      }
      if (this.#seats.length === this.size) this.#send();
    });
  }

  /** Called at intervals. Two in vain, since a stalled event loop runs its timers before it reads. */
  look(): void {
    this.#looksInVain = this.#answers === this.#answersAtLastLook ? this.#looksInVain + 1 : 0;
    this.#answersAtLastLook = this.#answers;
    if (this.#looksInVain < 2) return;
    const [stuck, ...behind] = this.#seats.filter(({ isAnswered }) => !isAnswered);
    stuck?.habit.stalled();
    for (const { resolve } of behind) resolve(AGAIN);
  }

  #send(): void {
    this.#session.sending.oneWrite.end();
    this.#since = performance.now() + this.#dispatcher.roundTripMs;
  }

  /** pg calls back twice for a value that it cannot send. */
  #hear(seat: Seat): boolean {
    if (seat.isAnswered) return false;
    seat.isAnswered = true;
    this.#answers++;
    if (this.#since === 0) return true;
    const now = performance.now();
    seat.habit.took(Math.max(0, now - this.#since));
    this.#since = now;
    return true;
  }

  /** A lost connection fails the query that was running, as it would alone. Those behind it had not begun. */
  #isOthersFault(error: unknown): boolean {
    if ((error as Partial<pg.DatabaseError>).severity === 'ERROR') return false;
    if (this.#hasToldOfLoss && this.#session.spoiled) return true;
    this.#hasToldOfLoss ||= this.#since > 0;
    return false;
  }

  #end(): void {
    this.#dispatcher.ended(this);
    this.#lease[Symbol.dispose]();
  }
}
