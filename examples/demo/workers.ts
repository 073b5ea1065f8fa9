import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { ConnectionTimeoutError, LeaseEndedError, runAsOwner, type Pool } from 'leasehold';
import type { Db } from '../sql.js';
import { ACCOUNTS, type Bank, type Transfer } from './bank.js';

export const WORKERS = 50;

/** Workers who make transfers. Of every 20, one leaks its lease and one dies half-way. */
export class Workers {
  /** The transfers whose commit the server confirmed. */
  readonly confirmed: number[] = [];
  readonly counts = { leaked: 0, died: 0, refused: 0, timedOut: 0, failed: 0 };
  readonly #pool: Pool<Db>;
  readonly #bank: Bank;
  #lastTransfer = 0;

  constructor(pool: Pool<Db>, bank: Bank) {
    this.#pool = pool;
    this.#bank = bank;
  }

  /** Each worker makes one transfer after another, for as long as `goOn` says so. */
  async run(goOn: () => boolean): Promise<void> {
    const work = async (worker: string): Promise<void> => {
      do await this.#attempt(worker);
      while (goOn());
    };
    await Promise.all(Array.from({ length: WORKERS }, (_, index) => work(`worker-${index + 1}`)));
  }

  async #attempt(worker: string): Promise<void> {
    const id = ++this.#lastTransfer;
    const [from, to] = [randomInt(ACCOUNTS) + 1, randomInt(ACCOUNTS) + 1];
    const transfer = { id, worker, from, to, amount: randomInt(1, 50) };
    try {
      if (id % 20 === 7) await this.#leak(transfer);
      else if (id % 20 === 14) await this.#die(transfer);
      else await this.#behave(transfer);
    } catch (error) {
      this.counts[error instanceof ConnectionTimeoutError ? 'timedOut' : 'failed']++;
      await sleep(50);
    }
  }

  async #move(db: Db, transfer: Transfer): Promise<void> {
    await this.#bank.debit(db, transfer);
    await sleep(randomInt(5, 25));
    await this.#bank.credit(db, transfer);
  }

  async #behave(transfer: Transfer): Promise<void> {
    const work = (): Promise<void> => this.#pool.transaction((db) => this.#move(db, transfer));
    await runAsOwner(work, { name: transfer.worker });
    this.confirmed.push(transfer.id);
  }

  /** It never calls `release()`. The pool takes the connection back when the owner ends. */
  async #leak(transfer: Transfer): Promise<void> {
    const work = async (): Promise<void> => {
      const { connection: db } = await this.#pool.checkout();
      await db.query('begin');
      // SQLite has one writer at a time, and only pool.transaction waits for its turn.
      if (this.#bank.dialect === 'sqlite') return;
      await this.#move(db, transfer);
      await db.query('commit');
      this.confirmed.push(transfer.id);
    };
    await runAsOwner(work, { name: transfer.worker });
    this.counts.leaked++;
  }

  /** It dies between the debit and the credit. Its code runs on, and tries the connection that another now has. */
  async #die(transfer: Transfer): Promise<void> {
    const life = new AbortController();
    const work = async (db: Db): Promise<void> => {
      await this.#bank.debit(db, transfer);
      life.abort(new Error(`${transfer.worker} died`));
      this.counts.died++;
      await sleep(20);
      await this.#bank.credit(db, transfer);
    };
    try {
      await runAsOwner(() => this.#pool.transaction(work), { name: transfer.worker, signal: life.signal });
    } catch (error) {
      if (!life.signal.aborted || !(error instanceof LeaseEndedError)) throw error;
      this.counts.refused++;
    }
  }
}
