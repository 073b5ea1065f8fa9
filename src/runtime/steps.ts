import type { Environment, Timer } from './environment.js';

/**
 * The one way to change a pool. A step reads the clock once, sends its events, and then has the pool machine
 * review the result. Only after that do listeners, hooks and I/O run, so none of them sees half a transition.
 */
export class Steps {
  readonly environment: Environment;
  /** The time of the present step. */
  now = 0;
  /** Grows with each change, so that a review can tell whether it got anywhere. */
  changes = 0;

  private readonly review: () => void;
  private readonly thaw: (frozenMs: number) => void;
  private frozenMs: number;
  private depth = 0;
  /** Calls to the outside, in the order in which they were decided. */
  private readonly outbox: (() => void)[] = [];
  private delivered = 0;
  private readonly awaited = new Map<() => boolean, () => void>();

  constructor(environment: Environment, review: () => void, thaw: (frozenMs: number) => void) {
    this.environment = environment;
    this.review = review;
    this.thaw = thaw;
    this.frozenMs = environment.frozenMs?.(environment.now()) ?? 0;
  }

  /** Runs `work` as a step, or as part of the step under way. */
  run<T>(work: () => T): T {
    this.begin();
    try {
      return work();
    } finally {
      this.end();
    }
  }

  /** With `end`, a `run` that needs no closure. */
  begin(): void {
    if (this.depth++ > 0) return;
    this.now = this.environment.now();
    const frozenMs = this.environment.frozenMs?.(this.now) ?? 0;
    if (frozenMs !== this.frozenMs) this.catchUp(frozenMs);
  }

  end(): void {
    if (this.depth === 1) {
      this.review();
      if (this.awaited.size > 0) this.resolveAwaited();
    }
    if (--this.depth === 0 && this.outbox.length > 0 && this.delivered === 0) this.deliver();
  }

  /** Makes a call once no step is under way. It must not throw. */
  after(call: () => void): void {
    this.outbox.push(call);
    if (this.depth === 0 && this.delivered === 0) this.deliver();
  }

  /** Resolves at the end of the first step after which `condition` holds. */
  until(condition: () => boolean): Promise<void> {
    return new Promise((resolve) => this.run(() => this.awaited.set(condition, resolve)));
  }

  private catchUp(frozenMs: number): void {
    this.thaw(frozenMs - this.frozenMs);
    this.frozenMs = frozenMs;
  }

  private resolveAwaited(): void {
    for (const [condition, resolve] of this.awaited) {
      if (condition() && this.awaited.delete(condition)) resolve();
    }
  }

  /** A call may start a step of its own, whose calls then join the end of this same run. */
  private deliver(): void {
    while (this.delivered < this.outbox.length) this.outbox[this.delivered++]!();
    this.outbox.length = this.delivered = 0;
  }
}

/** At most one pending timer, whose callback runs as a step. */
export class Alarm {
  private readonly steps: Steps;
  private timer: Timer | undefined = undefined;
  private dueAt = 0;

  constructor(steps: Steps) {
    this.steps = steps;
  }

  get leftMs(): number {
    return this.timer ? this.dueAt - this.steps.environment.now() : Infinity;
  }

  /** Returns the timer, for those who must not keep the process alive to `unref`. Infinity sets none. */
  set(delayMs: number, ring: () => unknown): Timer | undefined {
    this.cancel();
    if (delayMs === Infinity) return undefined;
    this.dueAt = this.steps.now + delayMs;
    return (this.timer = this.steps.environment.setTimer(() => {
      this.timer = undefined;
      this.steps.run(ring);
    }, delayMs));
  }

  cancel(): void {
    this.timer?.cancel();
    this.timer = undefined;
  }
}
