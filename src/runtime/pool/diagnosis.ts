import { ConnectionTimeoutError, ExclusiveConnectionTimeoutError, type TimeoutDetails } from '../errors.js';
import type { Events } from '../events.js';
import type { ConnectionSnapshot, PoolStat } from '../reports.js';
import type { Deadlines } from '../waiting/deadlines.js';
import type { Exclusive } from './exclusive.js';
import { snapshots, stat, type Reportable } from './snapshots.js';

export interface Diagnosable extends Reportable {
  readonly events: Events;
  readonly deadlines: Deadlines;
  readonly exclusives: readonly Exclusive[];
  readonly allowance: { readonly explanation: string | undefined } | undefined;
  readonly connector: { readonly lastFailure: ErrorOptions | undefined };
}

const NO_TURN = 'could not give a block its turn';
const NO_CALL = 'could not give a call its turn';

/** Whether the wait was for a turn on a connection, and not for a connection. */
export function isTurnTimeout({ message }: Error): boolean {
  return message.includes(NO_TURN) || message.includes(NO_CALL);
}

const HOLDERS_SHOWN = 5;
const COUNTS = ['size', 'busy', 'dead', 'idle', 'waiting', 'connecting', 'closing'] as const;

const ms = (duration: number): string => `${Math.round(duration)} ms`;

function describeHolder({ id, owner, heldMs = 0, stack }: ConnectionSnapshot): string {
  const holder = owner === undefined ? 'no owner' : `owner ${JSON.stringify(owner)}`;
  const place = stack?.split('\n').find((frame) => !/node_modules|\(?node:/.test(frame));
  return `connection ${id} for ${ms(heldMs)} (${holder}${place ? `, ${place.trim()}` : ''})`;
}

function describeFailure(error: unknown): string {
  if (!(error instanceof Error)) return 'see its cause';
  const text = error.message || String((error as { code?: string }).code ?? error.name);
  return JSON.stringify(text.replace(/(\/\/[^\s/:@]*:)\S*@/g, '$1***@'));
}

/** Why a wait has run out. One serves all the waiters that time out in the same step. */
export class Diagnosis {
  readonly #pool: Diagnosable;
  readonly #stat: PoolStat;
  readonly #holders: readonly ConnectionSnapshot[];
  readonly #counts: string;
  /** The last connect failure, unless the pool is full of borrowers, and so has no need to connect. */
  readonly #failure: ErrorOptions | undefined;
  #explanation: string | undefined;

  constructor(pool: Diagnosable) {
    this.#pool = pool;
    this.#stat = Object.freeze(stat(pool));
    const holders = snapshots(pool).filter((each) => each.heldMs !== undefined);
    this.#holders = Object.freeze(holders.sort((a, b) => b.heldMs! - a.heldMs!).slice(0, HOLDERS_SHOWN));
    this.#counts = COUNTS.map((key) => `${key} ${this.#stat[key]}`).join(', ');
    this.#failure = pool.counts.held < pool.counts.size ? pool.connector.lastFailure : undefined;
  }

  ofCheckout(since: number): ConnectionTimeoutError {
    return this.#announce('had no connection to lend', since, (this.#explanation ??= this.#explain()));
  }

  ofTurn(since: number): ConnectionTimeoutError {
    const advice =
      'Blocks started side by side on one connection take turns, and an earlier one is still running. ' +
      'Await them one by one, give each its own owner, or raise timeoutMs.';
    return this.#announce(NO_TURN, since, advice);
  }

  ofCall(since: number): ConnectionTimeoutError {
    const advice =
      'It was made from outside a transaction that is open on its connection, so it had to wait for that to end. ' +
      'If the transaction awaits it, make it with the connection that the transaction was given.';
    return this.#announce(NO_CALL, since, advice);
  }

  ofBegin(since: number): ConnectionTimeoutError {
    const advice =
      'Under a pin, and within transaction(), transactions are savepoints on one connection and take turns. ' +
      'Another one is still open: end it first, or if it awaits this one, nest this one in it with its own API.';
    return this.#announce(NO_CALL, since, advice);
  }

  ofReady(since: number): ConnectionTimeoutError {
    return this.#error(ConnectionTimeoutError, 'was not ready', since, this.#explain());
  }

  ofExclusive(method: string, since: number): ConnectionTimeoutError {
    const advice = `${this.#listHolders()}Release the leases first, or pass { force: true } to take them.`;
    const what = `could not collect every connection for ${method}()`;
    return this.#error(ExclusiveConnectionTimeoutError, what, since, advice);
  }

  #listHolders(): string {
    return this.#holders.length > 0
      ? `Longest holders: ${this.#holders.map(describeHolder).join('; ')}. `
      : '';
  }

  #explain(): string {
    const { counts, exclusives, config } = this.#pool;
    const holders = this.#listHolders();
    if (this.#failure)
      return `The last connect failed: ${describeFailure(this.#failure.cause)}. ${holders}`.trim();
    if (exclusives[0]) return `${holders}${exclusives[0].method}() is holding every checkout back.`;
    const rationing = this.#pool.allowance?.explanation;
    if (rationing) return `${holders}${rationing}`;
    if (counts.held < counts.size || holders === '') {
      return `${holders}Connects, pings, resets or hooks are slow to finish: check the server and the network.`;
    }
    const hint =
      config.leakWarningMs === Infinity ? ' Set leakWarningMs to see where each was checked out.' : '';
    return `${holders}Release leases sooner, or raise size or checkoutTimeoutMs.${hint}`;
  }

  #announce(what: string, since: number, advice: string): ConnectionTimeoutError {
    const error = this.#error(ConnectionTimeoutError, what, since, advice);
    this.#pool.events.emit('timeout', error);
    return error;
  }

  #error(
    Kind: typeof ConnectionTimeoutError,
    what: string,
    since: number,
    advice: string,
  ): ConnectionTimeoutError {
    const pool = this.#pool;
    const details: TimeoutDetails = {
      pool: pool.config.name,
      waitedMs: pool.steps.now - since,
      stat: this.#stat,
      holders: this.#holders,
      stalledMs: pool.deadlines.stalledSince(since),
    };
    const stall =
      details.stalledMs > 0
        ? ` The event loop was stalled for at least ${ms(details.stalledMs)} of the wait: look for blocking code.`
        : '';
    const message = `${pool.events.label} ${what} before the timeout, after ${ms(details.waitedMs)} (${this.#counts}). ${advice}${stall}`;
    return new Kind(message, details, this.#failure);
  }
}
