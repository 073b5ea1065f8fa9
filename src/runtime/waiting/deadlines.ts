import type { Timer } from '../environment.js';
import type { LeaseRecord as Waiter } from '../leases/record.js';
import { Repeats } from '../repeats.js';
import type { Steps } from '../steps.js';
import { DeadlineHeap } from './heap.js';
import type { WaitQueue } from './queue.js';

/** How often a pool is reaped while callers wait. */
const REAP_PERIOD_MS = 1000;
/** A timer this late is a stalled event loop, and not mere scheduling. */
const STALL_MS = 50;

interface Diagnosis {
  ofCheckout(since: number): Error;
}

interface Duties {
  /** A waiter is looked at after this long, at the latest. */
  readonly firstLookMs: number;
  readonly longWaits: { look(): void; recovered(): void; readonly nextLookAt: number };
  reap(): void;
  diagnose(): Diagnosis;
}

/**
 * The one timer for all of a pool's waiters. Most are served before it rings, so a waiter is sorted by deadline
 * only if it is still there then. With no waiters, the timer is left to run out, unreferenced.
 */
export class Deadlines {
  readonly heap = new DeadlineHeap();
  private readonly steps: Steps;
  private readonly queue: WaitQueue;
  private readonly duties: Duties;
  private watched = 0;
  private timer: Timer | undefined = undefined;
  /** A timer that was left with fake ones never rings once they are gone. */
  private timerSource: object | undefined = undefined;
  private readonly reaps = new Repeats();
  private readonly firstLookMs: number;
  private ringsAt = Infinity;
  private reapAt = -Infinity;
  private stallEndedAt = -Infinity;
  private stallMs = 0;

  constructor(steps: Steps, queue: WaitQueue, duties: Duties) {
    this.steps = steps;
    this.queue = queue;
    this.duties = duties;
    this.firstLookMs = Math.min(REAP_PERIOD_MS, duties.firstLookMs);
  }

  watch(waiter: Waiter): void {
    if (this.watched++ === 0) this.timer?.ref();
    const hasLapsed = this.reaps.restart() || this.timerSource !== this.steps.environment.timerSource();
    if (hasLapsed) this.reapAt = -Infinity;
    const dueAt = Math.min(waiter.deadline, this.steps.now + this.firstLookMs);
    if (this.timer === undefined || hasLapsed || dueAt < this.ringsAt) this.ringAt(dueAt);
  }

  ringBy(time: number): void {
    if (this.watched > 0 && time < this.ringsAt) this.ringAt(time);
  }

  unwatch(waiter: Waiter): void {
    this.heap.delete(waiter);
    if (--this.watched > 0) return;
    this.timer?.unref();
    this.duties.longWaits.recovered();
  }

  stop(): void {
    this.timer?.cancel();
    this.timer = undefined;
  }

  /** How much of the stall fell after `time`, or 0 if that is too little to explain so long a wait. */
  stalledSince(time: number): number {
    const stalledMs = Math.min(this.stallMs, this.stallEndedAt - time);
    return stalledMs >= Math.max(STALL_MS, (this.steps.now - time) / 10) ? stalledMs : 0;
  }

  private ringAt(time: number): void {
    const steps = this.steps;
    this.stop();
    this.ringsAt = time;
    this.timerSource = steps.environment.timerSource();
    if (time === Infinity) return;
    this.timer = steps.environment.setTimer(
      () => steps.run(() => this.ring()),
      Math.max(0, time - steps.now),
    );
  }

  private ring(): void {
    const { now } = this.steps;
    // A longer stall is remembered for as long as somebody who sat through it is waiting.
    const lateMs = now - this.ringsAt;
    if (lateMs >= STALL_MS && lateMs > this.stalledSince(this.queue.first?.since ?? now)) {
      this.stallEndedAt = now;
      this.stallMs = lateMs;
    }
    if (this.watched > 0 && now >= this.reapAt) {
      const { real } = this.steps.environment;
      if (real && real.timerSource() !== this.timerSource) this.reaps.rangOn(this.timerSource!);
      this.reapAt = now + this.reaps.delayMs(REAP_PERIOD_MS);
      this.duties.reap();
    }
    // Those not yet sorted are the latest arrivals.
    for (let waiter = this.queue.last; waiter && waiter.heapIndex < 0; waiter = waiter.previous) {
      this.heap.add(waiter);
    }
    let diagnosis: Diagnosis | undefined;
    for (let waiter = this.heap.soonest; waiter && waiter.deadline <= now; waiter = this.heap.soonest) {
      waiter.refuse((diagnosis ??= this.duties.diagnose()).ofCheckout(waiter.since));
    }
    const { longWaits } = this.duties;
    longWaits.look();
    if (this.watched === 0) return this.stop();
    this.ringAt(Math.min(this.heap.soonest?.deadline ?? Infinity, this.reapAt, longWaits.nextLookAt));
  }
}
