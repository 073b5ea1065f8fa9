import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';

/** What a fault is given. Both pools get the same, apart from the class. */
export interface Stage {
  /** A pool of the class under test. */
  open(options?: pg.PoolConfig): pg.Pool;
  /** Runs a query on a connection that belongs to neither pool. */
  admin(text: string, values?: unknown[]): Promise<unknown>;
  /** A way to the server that can be made to drop every byte of its open sockets. */
  firewall(): Promise<{ port: number; silence(): void }>;
  /** Stops the server for so long, and resolves once it is back. */
  outage(downMs: number): Promise<void>;
}

export interface Observation {
  endedWell: boolean;
  saw: string;
}

export const PATIENCE_MS = 4000;

export type Outcome<T> = { value?: T; error?: Error; hung?: true; ms: number };

export async function outcomeOf<T>(work: Promise<T>): Promise<Outcome<T>> {
  const start = performance.now();
  const outcome = await Promise.race([
    work.then(
      (value) => ({ value }),
      (error) => ({ error }),
    ),
    sleep(PATIENCE_MS, { hung: true as const }),
  ]);
  return { ...outcome, ms: Math.round(performance.now() - start) };
}

export function served({ error, hung, ms }: Outcome<unknown>, who = 'next query'): Observation {
  if (hung) return { endedWell: false, saw: `${who} still hangs after ${PATIENCE_MS / 1000} s` };
  if (error)
    return { endedWell: false, saw: `${who} fails: ${(error as pg.DatabaseError).code ?? error.message}` };
  return { endedWell: true, saw: `${who} served in ${ms} ms` };
}

export async function valueOf(db: pg.Pool | pg.PoolClient, text: string): Promise<unknown> {
  return Object.values((await db.query(text)).rows[0])[0];
}

export const pidOf = (db: pg.Pool | pg.PoolClient) => valueOf(db, 'select pg_backend_pid()');

/** A client of pg's that counts its connects. */
export function countingClient() {
  const count = { connects: 0 };
  class Client extends pg.Client {
    constructor(options?: pg.ClientConfig) {
      super(options);
      count.connects++;
    }
  }
  return { count, Client };
}
