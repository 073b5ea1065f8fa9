/** Together these stay well under 1000, at which Sinon takes a run of all timers for an endless loop. */
const PUNCTUAL_RINGS = 700;
const SLOWING_RINGS = 100;

/** By fake clock: how often all that repeats has rung on it since the last checkout. */
const ringsByClock = new WeakMap<object, { count: number }>();

/**
 * The pace of a timer that repeats. On fake timers it slows down at last, and then stops, or a test that runs all
 * of its timers would never end.
 */
export class Repeats {
  private rings: { count: number } | undefined = undefined;
  private hasSlowed = false;

  rangOn(fakeClock: object): void {
    this.rings = ringsByClock.get(fakeClock) ?? { count: 0 };
    ringsByClock.set(fakeClock, this.rings);
    this.rings.count++;
  }

  /** Infinity once it is to stop. */
  delayMs(periodMs: number): number {
    const surplus = (this.rings?.count ?? 0) - PUNCTUAL_RINGS;
    this.hasSlowed = surplus > 0;
    return surplus > SLOWING_RINGS ? Infinity : periodMs * 1.1 ** Math.max(0, surplus);
  }

  /** There has been a checkout. Returns whether the timer had slowed, and so must be set anew. */
  restart(): boolean {
    if (this.rings === undefined) return false;
    const { hasSlowed } = this;
    this.rings.count = 0;
    this.hasSlowed = false;
    return hasSlowed;
  }
}
