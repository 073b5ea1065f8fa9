const SECONDS = 60;

/** How often something has happened in each second of the last minute. */
export class RecentCount {
  readonly #since: number;
  readonly #counts = new Uint32Array(SECONDS);
  /** The latest second that has been counted in. */
  #latest = 0;

  constructor(now: number) {
    this.#since = now;
  }

  add(now: number): void {
    this.#counts[this.#advance(now) % SECONDS]!++;
  }

  /** In this second, and those before it. */
  inLast(seconds: number, now: number): number {
    const latest = this.#advance(now);
    let sum = 0;
    for (let second = Math.max(0, latest - seconds + 1); second <= latest; second++)
      sum += this.#counts[second % SECONDS]!;
    return sum;
  }

  inLastMinute(now: number): number {
    return this.inLast(SECONDS, now);
  }

  perSecond(seconds: number, now: number): number {
    const elapsed = (now - this.#since) / 1000;
    return this.inLast(seconds, now) / Math.max(1, elapsed - Math.max(0, Math.floor(elapsed) + 1 - seconds));
  }

  #advance(now: number): number {
    const second = Math.floor((now - this.#since) / 1000);
    for (let each = Math.max(this.#latest + 1, second - SECONDS + 1); each <= second; each++)
      this.#counts[each % SECONDS] = 0;
    return (this.#latest = Math.max(this.#latest, second));
  }
}
