import { activityInWords } from '../../diagnosis/activity.js';
import { ConnectionTimeoutError, ExclusiveConnectionTimeoutError } from '../errors.js';
import { isBundled, type Tracing } from '../leases/tracing.js';
import type { ConnectionSnapshot, PoolStat, TimeoutDetails } from '../reports.js';
import type { Deadlines } from '../waiting/deadlines.js';
import { examine, ms, STUCK_MS, type Examinable, type Finding } from './finding.js';
import { heldSlots } from './holders.js';
import { snapshotOf, stat } from './snapshots.js';

export interface Diagnosable extends Examinable {
  readonly deadlines: Deadlines;
  readonly tracing: Tracing;
}

const NO_CALL = 'could not give a call its turn';

const HOLDERS_SHOWN = 5;
const CALLERS_SHOWN = 12;
const COUNTS = ['size', 'busy', 'dead', 'idle', 'waiting', 'connecting', 'closing'] as const;

/** In a bundle, an ORM's frames look like the application's, so the callers of the first are named too. */
function placeIn(stack: string | undefined): string[] {
  const frames = stack
    ?.split('\n')
    .filter((frame) => /:\d+/.test(frame) && !/node_modules|\(?node:/.test(frame));
  const [place, ...rest] = frames ?? [];
  if (place === undefined) return [];
  const callers = isBundled()
    ? rest.flatMap((frame) => /at (?:async )?(\S+) [[(]/.exec(frame)?.[1] ?? [])
    : [];
  return [
    place.trim(),
    ...(callers.length > 0 ? [`called by ${callers.slice(0, CALLERS_SHOWN).join(' < ')}`] : []),
  ];
}

function describeHolder(holder: ConnectionSnapshot): string {
  const { id, owner, heldMs = 0, stack } = holder;
  const who = owner === undefined ? 'no owner' : `owner ${JSON.stringify(owner)}`;
  const facts = [who, ...activityInWords(holder), ...placeIn(stack)];
  return `connection ${id} for ${ms(heldMs)} (${facts.join(', ')})`;
}

interface Explanation {
  readonly advice: string;
  readonly finding?: Finding;
}

function describeFailure(error: unknown): string {
  if (!(error instanceof Error)) return 'see its cause';
  const text = error.message || String((error as { code?: string }).code ?? error.name);
  return JSON.stringify(text.replace(/(\/\/[^\s/:@]*:)\S*@/g, '$1***@'));
}

function verdictOf(finding: Finding | undefined): Partial<TimeoutDetails> {
  if (finding === undefined) return {};
  const { condition, evidenceAgeMs = 0, likelyCause, culprit } = finding;
  return {
    condition,
    evidenceAgeMs,
    ...(likelyCause && { likelyCause }),
    ...(culprit && { culprit: culprit.id }),
  };
}

/** Where the server may be to blame, how old the last sign of it is. */
function describeSilence({ condition, likelyCause, heardAgoMs }: Finding): string {
  const mayBeSilent = condition === 'slow-server' || likelyCause === 'slow-statements';
  return mayBeSilent && heardAgoMs !== undefined ? `The server last answered ${ms(heardAgoMs)} ago. ` : '';
}

/** Puts a finding into words, for a wait that has run out. One serves all that do so in the same step. */
export class Diagnosis {
  readonly #pool: Diagnosable;
  readonly #stat: PoolStat;
  /** Longest first. */
  #holders: readonly ConnectionSnapshot[];
  readonly #counts: string;
  #explanation: Explanation | undefined;

  constructor(pool: Diagnosable) {
    this.#pool = pool;
    this.#stat = Object.freeze(stat(pool));
    const longest = heldSlots(pool).slice(0, HOLDERS_SHOWN);
    this.#holders = Object.freeze(longest.map((slot) => snapshotOf(slot, pool.steps.now)));
    this.#counts = COUNTS.map((key) => `${key} ${this.#stat[key]}`).join(', ');
  }

  /** Thousands may be shed in a second, so the pool is examined only if its queue stands still. */
  static ofOverload(
    pool: Diagnosable,
    since: number,
  ): { advice: string; options?: ErrorOptions | undefined } {
    if (pool.steps.now - pool.evidence.lentAt < STUCK_MS) {
      return { advice: pool.events.reword('Try again later, release leases sooner, or raise size.') };
    }
    const { advice, finding } = new Diagnosis(pool).#explain(since);
    return { advice, options: finding?.failure };
  }

  ofCheckout(since: number): ConnectionTimeoutError {
    return this.#announce('had no connection to lend', since, (this.#explanation ??= this.#explain(since)));
  }

  ofTurn(since: number): ConnectionTimeoutError {
    const advice =
      'Blocks started side by side on one connection take turns, and an earlier one is still running. ' +
      'Await them one by one, give each its own owner, or raise timeoutMs.';
    return this.#announce('could not give a block its turn', since, { advice });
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

  /** For `ready()` on a pool whose every statement has gone unanswered for this long. */
  ofSilence(silentMs: number): ConnectionTimeoutError {
    const since = this.#pool.steps.now - silentMs;
    return this.#error(
      ConnectionTimeoutError,
      'was not ready, as no statement was answered',
      since,
      this.#explain(since),
    );
  }

  /** With no `stall` listener, a stall is a process warning. */
  reportStall(since: number): void {
    const { events, steps, tracing } = this.#pool;
    const explanation = this.#explain(since);
    const { words, details } = this.#describe(since, explanation);
    const what = `callers have waited ${ms(details.waitedMs)} for a connection, and none has come back ${words}`;
    const stall = { message: `${events.label}: ${what}`, details, ...explanation.finding?.failure };
    tracing.afterTimeout(steps.now);
    events.emit('stalled', stall);
    if (events.listeners.stall.length > 0) events.emit('stall', stall);
    else events.warn('LEASEHOLD_STALL', what, undefined);
  }

  #listHolders(): string {
    return this.#holders.length > 0
      ? `Longest holders: ${this.#holders.map(describeHolder).join('; ')}. `
      : '';
  }

  #explain(since: number): Explanation {
    const finding = examine(this.#pool, this.#pool.steps.now - since);
    const { advice, failure, culprit, likelyCause } = finding;
    if (failure) {
      const words = `The last connect failed: ${describeFailure(failure.cause)}. ${advice} ${this.#listHolders()}`;
      return { advice: words.trim(), finding };
    }
    if (culprit && this.#holders.every(({ id }) => id !== culprit.id)) {
      this.#holders = Object.freeze([...this.#holders, culprit]);
    }
    const needsStacks = likelyCause !== undefined && likelyCause !== 'overload';
    const isUntraced = needsStacks && this.#holders.some(({ stack }) => stack === undefined);
    const hint = isUntraced ? ' Set leakWarningMs to see where each was checked out.' : '';
    return { advice: describeSilence(finding) + this.#listHolders() + advice + hint, finding };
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
    explanation: Explanation,
  ): ConnectionTimeoutError {
    const { words, details } = this.#describe(since, explanation);
    const message = `${this.#pool.events.label} ${what} before the timeout, after ${ms(details.waitedMs)} ${words}`;
    return new Kind(message, details, explanation.finding?.failure);
  }

  #describe(since: number, { advice, finding }: Explanation): { words: string; details: TimeoutDetails } {
    const pool = this.#pool;
    const details = {
      pool: pool.config.name,
      waitedMs: pool.steps.now - since,
      stat: this.#stat,
      holders: this.#holders,
      stalledMs: pool.deadlines.stalledSince(since),
      ...verdictOf(finding),
    };
    const stall =
      details.stalledMs > 0
        ? ` The event loop was stalled for at least ${ms(details.stalledMs)} of the wait: look for blocking code.`
        : '';
    return { words: `(${this.#counts}). ${advice}${stall}`, details };
  }
}
