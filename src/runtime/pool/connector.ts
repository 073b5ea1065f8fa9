import { ConnectionNotEstablishedError } from '../errors.js';
import type { SlotHost } from '../slots/slot.js';
import { Alarm } from '../steps.js';
import type { Counts } from './counts.js';

const FIRST_BACKOFF_MS = 50;
const LONGEST_BACKOFF_MS = 1000;

interface Host extends Pick<
  SlotHost,
  'config' | 'steps' | 'events' | 'actor' | 'slots' | 'queue' | 'addSlot'
> {
  readonly counts: Counts;
  readonly readiness: { readonly wanted: number; fail(error: unknown): void };
}

/** Carries out what the pool machine's `connecting` region decides. */
export class Connector {
  /** What the latest connect failed with, until one succeeds. Boxed, because anything can be thrown. */
  lastFailure: { readonly cause: unknown } | undefined = undefined;
  readonly #pool: Host;
  readonly #backoff: Alarm;
  #backoffMs = FIRST_BACKOFF_MS;

  constructor(pool: Host) {
    this.#pool = pool;
    this.#backoff = new Alarm(pool.steps);
  }

  open(): void {
    const { counts, slots } = this.#pool;
    const vacant = counts.vacant > 0 ? [...slots].find((slot) => slot.is('disconnected')) : undefined;
    (vacant ?? this.#pool.addSlot()).send('CONNECT');
  }

  succeeded(): void {
    this.lastFailure = undefined;
    this.#backoffMs = FIRST_BACKOFF_MS;
    this.#pool.actor.send('CONNECTED');
  }

  failed(error: unknown): void {
    const { config, counts, events, actor } = this.#pool;
    this.lastFailure = { cause: error };
    counts.failurePermanent = events.attempt(() => Boolean(config.adapter.isPermanent?.(error)), false);
    actor.send('CONNECT_FAILED', error);
  }

  /** Gives the error to whoever has waited longest, and to `ready()`; with nobody there, reports it. */
  failOldest(error: unknown): void {
    const { queue, readiness, events } = this.#pool;
    if (queue.first === undefined && readiness.wanted === 0) events.emit('error', error);
    queue.first?.refuse(error);
    readiness.fail(error);
  }

  /** The newest waiter is the one whom no connect or ping will serve. */
  refuseNewest(): void {
    const { events, counts, queue, readiness } = this.#pool;
    const error = new ConnectionNotEstablishedError(
      `${events.label} would have to open a connection, but automaticReconnect is false. ` +
        'Set pool.automaticReconnect = true to allow it.',
    );
    if (counts.waiting > counts.coming) queue.last!.refuse(error);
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
}
