import type { WaitReport } from './report.js';

const SECONDS = 60;
/** Bins grow by 9%, from 10 µs to about half a day. The first holds all that is shorter, and reads as 0. */
const BINS = 256;
const BINS_PER_DOUBLING = 8;
const SHORTEST_MS = 0.01;

const binOf = (ms: number): number =>
  ms <= SHORTEST_MS ? 0 : Math.min(BINS - 1, Math.ceil(Math.log2(ms / SHORTEST_MS) * BINS_PER_DOUBLING));
const ceilingOf = (bin: number): number => (bin === 0 ? 0 : SHORTEST_MS * 2 ** (bin / BINS_PER_DOUBLING));

class Second {
  /** Which second of the pool's clock it holds. */
  number = -Infinity;
  longest = 0;
  readonly bins = new Uint32Array(BINS);
}

/** The waits that ended in the last minute, as a ring of histograms: its size does not depend on the load. */
export class WaitTimes {
  readonly #ring: Second[] = [];
  readonly #since: number;

  constructor(now: number) {
    this.#since = now;
  }

  add(waitedMs: number, now: number): void {
    const number = Math.floor((now - this.#since) / 1000);
    const second = (this.#ring[number % SECONDS] ??= new Second());
    if (second.number !== number) {
      second.number = number;
      second.longest = 0;
      second.bins.fill(0);
    }
    second.bins[binOf(waitedMs)]!++;
    if (waitedMs > second.longest) second.longest = waitedMs;
  }

  report(now: number): Omit<WaitReport, 'perSecond'> {
    const elapsed = (now - this.#since) / 1000;
    const seconds = this.#ring.filter(({ number }) => number > elapsed - SECONDS);
    const max = Math.max(0, ...seconds.map((second) => second.longest));
    let count = 0;
    const upTo = Array.from({ length: BINS }, (_, bin) => {
      for (const second of seconds) count += second.bins[bin]!;
      return count;
    });
    const percentile = (share: number): number =>
      Math.min(max, ceilingOf(upTo.findIndex((total) => total >= share * count)));
    return { count, p50: percentile(0.5), p95: percentile(0.95), p99: percentile(0.99), max };
  }
}
