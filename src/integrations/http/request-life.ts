import { systemEnvironment as clock, type Timer } from '../../runtime/environment.js';
import { OwnerEndedError } from '../../runtime/errors.js';
import { afterPoll } from '../../runtime/real-timers.js';
import { createSupervisedOwner, type SupervisedOwner } from '../../pool/for-integrations.js';
import type { Limits } from './options.js';
import type { Route } from './replica.js';

const BUSY_POLL_MS = 250;

/** Decides when one request's owner ends, whatever the framework. */
export class RequestLife {
  readonly owner: SupervisedOwner;
  readonly #limits: Limits;
  #activeAt = clock.now();
  /** Since when nobody has been waiting for the handler. */
  #graceSince: number | undefined = undefined;
  #timer: Timer | undefined = undefined;
  readonly #causes: unknown[] = [];
  readonly #routes: Route[] = [];

  constructor(name: string, limits: Limits) {
    this.owner = createSupervisedOwner(name);
    this.#limits = limits;
    this.#reviewIn(limits.timeoutMs);
  }

  follow(route: Route): void {
    this.#routes.push(route);
  }

  /** Runs code of the request's: as its owner, and in its role. */
  run<T>(work: () => T): T {
    return this.owner.run(this.#routes.reduceRight((inner, route) => () => route.run(inner), work));
  }

  /** Part of the request was read, or part of the response written. */
  progressed(): void {
    this.#activeAt = clock.now();
  }

  /** The handler is done. The owner ends a turn later, after any `finally` that releases a lease. */
  finished(): void {
    this.#timer?.cancel();
    this.#graceSince ??= clock.now();
    afterPoll(() => this.#end());
  }

  /** The response is complete, and the handler is still running. */
  answered(): void {
    if (this.#graceSince !== undefined || !this.owner.alive) return;
    this.#graceSince = clock.now();
    this.#reviewIn(this.#limits.graceMs);
  }

  hungUp(): void {
    if (this.#graceSince !== undefined || !this.owner.alive) return;
    this.answered();
    this.owner.rejectWaiters(() =>
      this.#because('got no connection, because its client hung up while it waited.'),
    );
  }

  /** Whether a handler's error is only the result of what was done to it here. */
  caused(error: unknown): boolean {
    const { cause, code } = (error ?? {}) as { cause?: unknown; code?: unknown };
    if (this.#causes.includes(error) || this.#causes.includes(cause)) return true;
    const isOfEndedOwner = code === 'LEASEHOLD_NO_OWNER' || code === 'LEASEHOLD_LEASE_ENDED';
    return isOfEndedOwner && this.#causes.length > 0 && !this.owner.alive;
  }

  #reviewIn(delayMs: number): void {
    this.#timer?.cancel();
    if (delayMs === Infinity) return;
    this.#timer = clock.setTimer(() => this.#review(), delayMs);
    this.#timer.unref();
  }

  #review(): void {
    const { graceMs, busyGraceMs, timeoutMs } = this.#limits;
    if (this.#graceSince === undefined) {
      const leftMs = this.#activeAt + timeoutMs - clock.now();
      if (leftMs > 0) return this.#reviewIn(leftMs);
      return this.#giveUp(`was silent for ${timeoutMs} ms. Answer sooner, or raise timeoutMs.`, true);
    }
    const leftMs = this.#graceSince + busyGraceMs - clock.now();
    const busy = leftMs > 0 && this.owner.isBusy;
    if (busy) return this.#reviewIn(Math.min(leftMs, Math.max(graceMs, BUSY_POLL_MS)));
    const advice = 'Put work that must finish in transaction() or withConnection(), or raise graceMs.';
    this.#giveUp(`was still running after its client had gone. ${advice}`, false);
  }

  #giveUp(why: string, asLeak: boolean): void {
    this.#timer?.cancel();
    this.owner.abandon(this.#because(why), { asLeak });
  }

  #because(why: string): OwnerEndedError {
    const error = new OwnerEndedError(`Request ${JSON.stringify(this.owner.name)} ${why}`);
    this.#causes.push(error);
    return error;
  }

  #end(): void {
    this.#timer?.cancel();
    this.owner.end();
  }
}
