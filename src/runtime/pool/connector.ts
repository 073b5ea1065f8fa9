import { ConnectionNotEstablishedError } from '../errors.js';
import { Alarm } from './alarm.js';
import type { Core } from './core.js';

const FIRST_BACKOFF_MS = 50;
const LONGEST_BACKOFF_MS = 1000;

/** Carries out what the pool machine's `connecting` region decides. */
export class Connector {
  /** What the latest connect failed with, until one succeeds. Boxed, because anything can be thrown. */
  lastFailure: { readonly cause: unknown } | undefined = undefined;
  readonly #core: Core;
  readonly #backoff: Alarm;
  #backoffMs = FIRST_BACKOFF_MS;

  constructor(core: Core) {
    this.#core = core;
    this.#backoff = new Alarm(core);
  }

  open(): void {
    const core = this.#core;
    const vacant =
      core.census.vacant > 0 ? [...core.slots].find((slot) => slot.is('disconnected')) : undefined;
    (vacant ?? core.addSlot()).send('CONNECT');
  }

  succeeded(): void {
    this.lastFailure = undefined;
    this.#backoffMs = FIRST_BACKOFF_MS;
    this.#core.actor.send('CONNECTED');
  }

  failed(error: unknown): void {
    const core = this.#core;
    this.lastFailure = { cause: error };
    core.census.failurePermanent = core.ask((adapter) => Boolean(adapter.isPermanent?.(error)), false);
    core.actor.send('CONNECT_FAILED', error);
  }

  /** Gives the error to whoever has waited longest, and to `ready()`; with nobody there, reports it. */
  failOldest(error: unknown): void {
    const { queue, readiness, events } = this.#core;
    if (queue.first === undefined && readiness.wanted === 0) events.emit('error', error);
    queue.first?.refuse(error);
    readiness.fail(error);
  }

  /** The newest waiter is the one whom no connect or ping will serve. */
  refuseNewest(): void {
    const { label, census, queue, readiness } = this.#core;
    const error = new ConnectionNotEstablishedError(
      `${label} would have to open a connection, but automaticReconnect is false. ` +
        'Set pool.automaticReconnect = true to allow it.',
    );
    if (census.waiting > census.coming) queue.last!.refuse(error);
    else readiness.fail(error);
  }

  /** Between half and all of the present delay, so that many processes do not retry in step. */
  startBackoff(): void {
    const core = this.#core;
    const delayMs = this.#backoffMs * (1 - core.environment.random() / 2);
    this.#backoffMs = Math.min(LONGEST_BACKOFF_MS, 2 * this.#backoffMs);
    this.#backoff.set(delayMs, () => core.actor.send('BACKOFF_OVER'))?.unref();
  }

  cancelBackoff(): void {
    this.#backoff.cancel();
  }
}
