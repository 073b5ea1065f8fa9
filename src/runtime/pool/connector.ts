import { ConnectionNotEstablishedError, OperationTimeoutError } from '../errors.js';
import { FALLBACK_WAIT_MS } from '../resolve-config.js';
import type { Slot, SlotHost } from '../slots/slot.js';
import { Alarm } from '../steps.js';
import type { LongWaits } from '../waiting/long-waits.js';
import type { Counts } from './counts.js';
import { oneMore, type Failures } from './evidence.js';

const FIRST_BACKOFF_MS = 50;
const LONGEST_BACKOFF_MS = 1000;
/** After a failure the pool tries one connect at a time, so one that hangs would hold up all others for good. */
const LONGEST_RETRY_MS = 60_000;

interface Host extends Pick<
  SlotHost,
  'config' | 'steps' | 'events' | 'actor' | 'slots' | 'queue' | 'deadlines' | 'addSlot'
> {
  readonly counts: Counts;
  readonly longWaits: LongWaits;
  readonly readiness: { readonly wanted: number; fail(error: unknown): void };
}

/** Carries out what the pool machine's `connecting` region decides. */
export class Connector {
  /** The connects that have failed since one succeeded, and when the first of them began. */
  lastFailure: (Failures & { readonly startedAt: number }) | undefined = undefined;
  readonly #pool: Host;
  readonly #backoff: Alarm;
  readonly #hanging: Alarm;
  /** Connects that began while no caller waited. */
  readonly #unasked = new WeakSet<Slot>();
  #backoffMs = FIRST_BACKOFF_MS;

  constructor(pool: Host) {
    this.#pool = pool;
    this.#backoff = new Alarm(pool.steps);
    this.#hanging = new Alarm(pool.steps);
  }

  open(): void {
    const { counts, slots } = this.#pool;
    const vacant = counts.vacant > 0 ? [...slots].find((slot) => slot.is('disconnected')) : undefined;
    const slot = vacant ?? this.#pool.addSlot();
    if (counts.waiting === 0) this.#unasked.add(slot);
    slot.send('CONNECT');
    this.endHanging();
  }

  succeeded(): void {
    this.lastFailure = undefined;
    this.#backoffMs = FIRST_BACKOFF_MS;
    this.#pool.actor.send('CONNECTED');
    this.endHanging();
  }

  failed(error: unknown, startedAt: number): void {
    const { config, counts, events, actor, steps, longWaits, deadlines } = this.#pool;
    const earlier = this.lastFailure;
    this.lastFailure = { ...oneMore(earlier, error, steps.now), startedAt: earlier?.startedAt ?? startedAt };
    counts.failurePermanent = events.attempt(() => Boolean(config.adapter.isPermanent?.(error)), false);
    actor.send('CONNECT_FAILED', error);
    if (counts.outageLimitMs === Infinity) return;
    longWaits.lookForOutage();
    deadlines.ringBy(longWaits.nextLookAt);
    this.endHanging();
  }

  /**
   * A drop-in's connects have no bound, since its callers wait for a server that is slow to wake. Two kinds get
   * one all the same, because later callers would count on them: a retry, and one that no caller asked for.
   */
  endHanging(): void {
    const { counts, slots, steps } = this.#pool;
    this.#hanging.cancel();
    if (counts.outageLimitMs === Infinity || counts.connecting === 0) return;
    const limitOf = (slot: Slot): number =>
      this.#unasked.has(slot) ? FALLBACK_WAIT_MS : this.lastFailure ? LONGEST_RETRY_MS : Infinity;
    const dueAt = (slot: Slot): number => slot.connectStartedAt + limitOf(slot);
    const slot = [...slots]
      .filter((each) => each.is('connecting'))
      .reduce((a, b) => (dueAt(b) < dueAt(a) ? b : a));
    const ring = (): void => {
      if (slot.is('connecting')) slot.task?.finish('TIMED_OUT', this.#unansweredError(limitOf(slot)));
      this.endHanging();
    };
    this.#hanging.set(Math.max(0, dueAt(slot) - steps.now), ring)?.unref();
  }

  /** Gives the error to whoever has waited longest, and to `ready()`; with nobody there, reports it. */
  failOldest(error: unknown): void {
    const { queue, readiness, events } = this.#pool;
    const reason = this.lastFailure && this.lastFailure.cause === error ? 'connect-failed' : 'hook-failed';
    if (queue.first === undefined && readiness.wanted === 0) events.emit('error', error);
    queue.first?.refuse(error, reason);
    readiness.fail(error);
  }

  /** The newest waiter is the one whom no connect or ping will serve. */
  refuseNewest(): void {
    const { events, counts, queue, readiness } = this.#pool;
    const error = new ConnectionNotEstablishedError(
      `${events.label} would have to open a connection, but automaticReconnect is false. ` +
        'Set pool.automaticReconnect = true to allow it.',
    );
    if (counts.waiting > counts.coming) queue.last!.refuse(error, 'connect-failed');
    else readiness.fail(error);
  }

  /** Between half and all of the present delay, so that many processes do not retry in step. */
  startBackoff(): void {
    const { steps, actor } = this.#pool;
    const delayMs = this.#backoffMs * (1 - steps.environment.random() / 2);
    this.#backoffMs = Math.min(LONGEST_BACKOFF_MS, 2 * this.#backoffMs);
    this.#backoff.set(delayMs, () => actor.send('BACKOFF_OVER'))?.unref();
  }

  cancelBackoff(): void {
    this.#backoff.cancel();
  }

  #unansweredError(limitMs: number): Error {
    const { lastFailure } = this;
    return new OperationTimeoutError(
      `${this.#pool.events.label}: a connect ${lastFailure ? 'failed, and another ' : ''}had no answer within ` +
        `${limitMs} ms. Check the server and the network.`,
      lastFailure && { cause: lastFailure.cause },
    );
  }
}
