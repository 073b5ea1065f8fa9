import { detached, type Timer } from '../environment.js';
import { OperationTimeoutError } from '../errors.js';
import type { Slot } from './slot.js';

type Outcome = 'DONE' | 'FAILED' | 'HOOK_FAILED' | 'TIMED_OUT' | 'BROKEN';

export interface Job {
  /** What an error calls it. */
  readonly name: string;
  readonly limit: 'connectTimeoutMs' | 'pingTimeoutMs';
  /** The machine passes its failure on to a caller. That of any other job becomes an `error` event. */
  readonly hasCaller?: true;
  /** A rejection counts as FAILED. */
  run(slot: Slot, task: Task): Promise<void>;
}

/** The bound is timed in slices, and a stall of the event loop uses up only one of them. */
const SLICES = 4;

/** One bounded run of a job. It ends in exactly one event, or in none if the slot has moved on meanwhile. */
export class Task {
  readonly startedAt: number;
  readonly #slot: Slot;
  readonly #job: Job;
  #timer: Timer | undefined;

  /** Replaces the slot's task, and starts after the step. */
  constructor(slot: Slot, job: Job) {
    this.startedAt = slot.host.steps.now;
    this.#slot = slot;
    this.#job = job;
    slot.task?.cancel();
    slot.task = this;
    slot.host.steps.after(() => {
      if (!this.isCurrent) return;
      this.#startClock(slot.host.config[job.limit]);
      void detached(() => job.run(slot, this).catch((error: unknown) => this.finish('FAILED', error)));
    });
  }

  get isCurrent(): boolean {
    return this.#slot.task === this;
  }

  cancel(): void {
    this.#timer?.cancel();
  }

  /** `record` updates the slot's facts, in the same step and before the event. */
  finish(outcome: Outcome, error?: unknown, record?: () => void): void {
    if (!this.isCurrent) return;
    const slot = this.#slot;
    this.cancel();
    slot.host.steps.run(() => {
      slot.task = undefined;
      record?.();
      if (error !== undefined && !this.#job.hasCaller) slot.host.events.emit('error', error);
      slot.send(outcome, error);
    });
  }

  #startClock(limitMs: number): void {
    if (limitMs === Infinity) return;
    const { environment } = this.#slot.host.steps;
    const slices = Math.min(SLICES, Math.ceil(limitMs));
    const endOf = (slice: number): number => Math.ceil((limitMs * slice) / slices);
    const time = (slice: number): void => {
      const lengthMs = endOf(slice) - endOf(slice - 1);
      const startedAt = environment.now();
      this.#timer = environment.setTimer(() => {
        // Timers run before I/O, so after a stall the answer may be there, unread.
        const wasLate = environment.now() - startedAt > 2 * lengthMs;
        if (slice < slices || (slice === slices && wasLate)) time(slice + 1);
        else this.finish('TIMED_OUT', this.#timeoutError(limitMs));
      }, lengthMs);
    };
    time(1);
  }

  #timeoutError(limitMs: number): OperationTimeoutError {
    const { name, limit } = this.#job;
    return new OperationTimeoutError(
      `${this.#slot.host.events.label}: ${name} of connection ${this.#slot.id} reached its timeout of ${limitMs} ms. ` +
        `Check the server and the network, or raise ${limit}.`,
    );
  }
}
