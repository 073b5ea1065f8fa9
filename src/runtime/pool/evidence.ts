import type { Outcome } from '../adapter.js';
import { activityOf, type Asker } from '../leases/activity.js';
import type { LeaseRecord } from '../leases/record.js';
import type { RefusalReason } from '../reports.js';
import type { Slot } from '../slots/slot.js';

/** A run of failures with no success in between. */
export interface Failures {
  /** What the latest failed with. */
  readonly cause: unknown;
  readonly count: number;
  readonly firstAt: number;
  readonly at: number;
}

export function oneMore(earlier: Failures | undefined, cause: unknown, at: number): Failures {
  return { cause, count: (earlier?.count ?? 0) + 1, firstAt: earlier?.firstAt ?? at, at };
}

interface Host extends Asker {
  readonly slots: ReadonlySet<Slot>;
}

/** What a pool has seen of its server and its callers, and when. Most is read off the slots, and only when asked. */
export class Evidence {
  /** The latest checkouts, if each failed in a hook or had a statement fail. */
  failedCheckouts: Failures | undefined = undefined;
  /** The latest checkout that got no connection. */
  refusal: { readonly at: number; readonly waitedMs: number } | undefined = undefined;
  readonly #pool: Host;
  readonly #failedLeases = new WeakSet<LeaseRecord>();
  #heardAt = -Infinity;
  #lentAt = -Infinity;
  #losses: Failures | undefined = undefined;

  constructor(pool: Host) {
    this.#pool = pool;
  }

  /** When a connection was last lent. While callers wait, that is when one last came back. */
  get lentAt(): number {
    for (const slot of this.#pool.slots) this.#lentAt = Math.max(this.#lentAt, slot.lentAt);
    return this.#lentAt;
  }

  /** When the server last answered, or -Infinity. */
  get heardAt(): number {
    for (const slot of this.#pool.slots) if (slot.isOpen) this.#readAnswer(slot);
    return this.#heardAt;
  }

  /** The connections that have broken or missed a ping since the server last answered. */
  get losses(): Failures | undefined {
    if (this.#losses && this.heardAt > this.#losses.at) this.#losses = undefined;
    return this.#losses;
  }

  /** For how long the oldest running statement has had no answer. */
  get unansweredMs(): number {
    const runningMs = ({ connection }: Slot): number => activityOf(this.#pool, connection).runningMs ?? 0;
    return [...this.#pool.slots].reduce(
      (most, slot) => (slot.isOpen ? Math.max(most, runningMs(slot)) : most),
      0,
    );
  }

  /** A connect or a ping has been answered. */
  heard(): void {
    this.#heardAt = this.#pool.steps.now;
    this.#losses = undefined;
  }

  lost(cause: unknown): void {
    this.#losses = oneMore(this.#losses, cause, this.#pool.steps.now);
  }

  /** The slot is about to be forgotten. */
  keep(slot: Slot): void {
    this.#lentAt = Math.max(this.#lentAt, slot.lentAt);
    if (slot.openedAt !== undefined && slot.failure === undefined && !slot.dirty)
      this.#heardAt = Math.max(this.#heardAt, Math.min(slot.activeAt, this.#losses?.at ?? Infinity));
  }

  refused(reason: RefusalReason, waitedMs: number, error: unknown): void {
    const { steps, events } = this.#pool;
    this.refusal = { at: steps.now, waitedMs };
    if (reason === 'hook-failed') this.failedCheckouts = oneMore(this.failedCheckouts, error, steps.now);
    events.emit('refused', { reason, waitedMs, error });
  }

  /** What the adapter tells through its link. */
  reported({ id, lease }: Slot, outcome: Outcome, error: unknown): void {
    if (lease === undefined) return;
    const { steps, events } = this.#pool;
    if (outcome === 'failed' && !this.#failedLeases.has(lease)) {
      this.#failedLeases.add(lease);
      this.failedCheckouts = oneMore(this.failedCheckouts, error, steps.environment.now());
    }
    if (events.listeners.reported.length > 0) events.emit('reported', { id, outcome, error });
  }

  leaseEnded(lease: LeaseRecord): void {
    if (!this.#failedLeases.has(lease)) this.failedCheckouts = undefined;
  }

  /** The end of a statement is an answer. Where the adapter does not tell of one, a checkin stands for it. */
  #readAnswer(slot: Slot): void {
    const { config, steps, events } = this.#pool;
    const told = events.attempt(() => config.adapter.activity?.(slot.connection), undefined);
    const isAtRest = told?.running === false;
    // A borrower who left a statement behind may have given up on its answer.
    if (isAtRest ? !Number.isFinite(told.since) : slot.dirty) return;
    const at = isAtRest ? steps.environment.now() - (performance.now() - told.since!) : slot.activeAt;
    this.#heardAt = Math.max(this.#heardAt, at);
  }
}
