import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import type { Postgres } from '../../test/support/postgres.js';
import type { startTcpProxy } from '../../test/support/tcp-proxy.js';
import type { Entrant } from './entrants.js';

/** What a fault is given. It does not know which pool it has. */
export interface Stage extends Entrant {
  readonly server: Postgres['options'];
  /** How many sockets this process has opened. */
  readonly sockets: { opened: number };
  /** Runs a query on a connection that belongs to no pool, and gives the rows. */
  admin(text: string, values?: unknown[]): Promise<unknown[]>;
  /** A way to the server that can be made to drop every byte. */
  firewall(): ReturnType<typeof startTcpProxy>;
  /** Stops the server for so long, and resolves once it is back. */
  outage(downMs: number): Promise<void>;
  /** Moves the wall clock alone, as it does while a process is frozen. */
  freeze(ms: number): void;
}

export type Fault = (stage: Stage) => Promise<Observation>;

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

export const times = <T>(count: number, work: () => Promise<T>) =>
  Promise.all(Array.from({ length: count }, work));
