import { activityInWords } from '../../diagnosis/activity.js';
import { ConnectionTimeoutError, ExclusiveConnectionTimeoutError } from '../errors.js';
import type { Tracing } from '../leases/tracing.js';
import type { ConnectionSnapshot, LikelyCause, PoolStat } from '../reports.js';
import type { Slot } from '../slots/slot.js';
import type { Deadlines } from '../waiting/deadlines.js';
import type { Exclusive } from './exclusive.js';
import { heldSlots, judgeHolders, type Judgeable } from './holders.js';
import { snapshotOf, stat, type Reportable } from './snapshots.js';

export interface Diagnosable extends Reportable, Judgeable {
  readonly deadlines: Deadlines;
  readonly tracing: Tracing;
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

function describeHolder(holder: ConnectionSnapshot): string {
  const { id, owner, heldMs = 0, stack } = holder;
  const who = owner === undefined ? 'no owner' : `owner ${JSON.stringify(owner)}`;
  const place = stack
    ?.split('\n')
    .find((frame) => /:\d+/.test(frame) && !/node_modules|\(?node:/.test(frame));
  const facts = [who, ...activityInWords(holder), ...(place ? [place.trim()] : [])];
  return `connection ${id} for ${ms(heldMs)} (${facts.join(', ')})`;
}

interface Explanation {
  readonly advice: string;
  readonly likelyCause?: LikelyCause;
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
  /** Longest first. */
  readonly #held: readonly Slot[];
  #holders: readonly ConnectionSnapshot[];
  readonly #counts: string;
  /** The last connect failure, unless the pool is full of borrowers, and so has no need to connect. */
  readonly #failure: ErrorOptions | undefined;
  #explanation: Explanation | undefined;

  constructor(pool: Diagnosable) {
    this.#pool = pool;
    this.#stat = Object.freeze(stat(pool));
    this.#held = heldSlots(pool);
    this.#holders = this.#show(this.#held.slice(0, HOLDERS_SHOWN));
    this.#counts = COUNTS.map((key) => `${key} ${this.#stat[key]}`).join(', ');
    this.#failure = pool.counts.held < pool.counts.size ? pool.connector.lastFailure : undefined;
  }

  ofCheckout(since: number): ConnectionTimeoutError {
    return this.#announce('had no connection to lend', since, (this.#explanation ??= this.#explain(since)));
  }

  ofTurn(since: number): ConnectionTimeoutError {
    const advice =
      'Blocks started side by side on one connection take turns, and an earlier one is still running. ' +
      'Await them one by one, give each its own owner, or raise timeoutMs.';
    return this.#announce(NO_TURN, since, { advice });
  }

  ofCall(since: number): ConnectionTimeoutError {
    const advice =
      'It was made from outside a transaction that is open on its connection, so it had to wait for that to end. ' +
      'If the transaction awaits it, make it with the connection that the transaction was given.';
    return this.#announce(NO_CALL, since, { advice });
  }

  ofBegin(since: number): ConnectionTimeoutError {
    const advice =
      'Under a pin, and within transaction(), transactions are savepoints on one connection and take turns. ' +
      'Another one is still open: end it first, or if it awaits this one, nest this one in it with its own API.';
    return this.#announce(NO_CALL, since, { advice });
  }

  ofReady(since: number): ConnectionTimeoutError {
    return this.#error(ConnectionTimeoutError, 'was not ready', since, this.#explain(since));
  }

  ofExclusive(method: string, since: number): ConnectionTimeoutError {
    const advice = `${this.#listHolders()}Release the leases first, or pass { force: true } to take them.`;
    const what = `could not collect every connection for ${method}()`;
    return this.#error(ExclusiveConnectionTimeoutError, what, since, { advice });
  }

  #show(slots: readonly Slot[]): readonly ConnectionSnapshot[] {
    return Object.freeze(slots.map((slot) => snapshotOf(slot, this.#pool.steps.now)));
  }

  #listHolders(): string {
    return this.#holders.length > 0
      ? `Longest holders: ${this.#holders.map(describeHolder).join('; ')}. `
      : '';
  }

  /** What keeps callers waiting, if it is not the holders. */
  #obstacle(): string | undefined {
    const { counts, exclusives, allowance } = this.#pool;
    if (exclusives[0]) return `${exclusives[0].method}() is holding every checkout back.`;
    if (allowance?.explanation) return allowance.explanation;
    if (counts.held >= counts.size && this.#held.length > 0) return undefined;
    return 'Connects, pings, resets or hooks are slow to finish: check the server and the network.';
  }

  #explain(since: number): Explanation {
    if (this.#failure) {
      const failure = describeFailure(this.#failure.cause);
      return { advice: `The last connect failed: ${failure}. ${this.#listHolders()}`.trim() };
    }
    const obstacle = this.#obstacle();
    if (obstacle) return { advice: this.#listHolders() + obstacle };
    const { cause, culprit, advice } = judgeHolders(this.#pool, this.#pool.steps.now - since);
    const unlisted = this.#held.slice(HOLDERS_SHOWN).filter(({ id }) => id === culprit);
    this.#holders = Object.freeze([...this.#holders, ...this.#show(unlisted)]);
    const isTraced = cause === 'overload' || this.#holders.every(({ stack }) => stack !== undefined);
    const hint = isTraced ? '' : ' Set leakWarningMs to see where each was checked out.';
    return { advice: this.#listHolders() + advice + hint, likelyCause: cause };
  }

  #announce(what: string, since: number, explanation: Explanation): ConnectionTimeoutError {
    const error = this.#error(ConnectionTimeoutError, what, since, explanation);
    this.#pool.tracing.afterTimeout(this.#pool.steps.now);
    this.#pool.events.emit('timeout', error);
    return error;
  }

  #error(
    Kind: typeof ConnectionTimeoutError,
    what: string,
    since: number,
    { advice, ...verdict }: Explanation,
  ): ConnectionTimeoutError {
    const pool = this.#pool;
    const details = {
      pool: pool.config.name,
      waitedMs: pool.steps.now - since,
      stat: this.#stat,
      holders: this.#holders,
      stalledMs: pool.deadlines.stalledSince(since),
      ...verdict,
    };
    const stall =
      details.stalledMs > 0
        ? ` The event loop was stalled for at least ${ms(details.stalledMs)} of the wait: look for blocking code.`
        : '';
    const message = `${pool.events.label} ${what} before the timeout, after ${ms(details.waitedMs)} (${this.#counts}). ${advice}${stall}`;
    return new Kind(message, details, this.#failure);
  }
}
