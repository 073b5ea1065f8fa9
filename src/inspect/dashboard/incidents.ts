import type { Incident, Recent } from './report.js';

const KEPT = 20;
/** Incidents of one key that follow each other this closely share a row. */
const RUN_GAP_MS = 5000;

interface Run {
  readonly id: number;
  readonly key: string;
  readonly first: Incident;
  readonly firstAt: number;
  lastAt: number;
  times: number;
}

/**
 * The latest incidents of one kind. A flood of like ones is one row, so that it pushes no other out. A row tells of
 * the first of them, so what it has said stays true.
 */
export class Incidents {
  /** Oldest first. */
  readonly #runs: Run[] = [];
  #lastId = 0;

  /** `key` holds all that makes two unlike. `describe` is called only for a new row, so a flood costs no formatting. */
  add(key: string, now: number, describe: () => Incident): void {
    const runs = this.#runs;
    const place = runs.findLastIndex((run) => run.key === key && now - run.lastAt < RUN_GAP_MS);
    const run =
      place < 0
        ? { id: ++this.#lastId, key, first: describe(), firstAt: now, lastAt: now, times: 0 }
        : runs.splice(place, 1)[0]!;
    run.lastAt = now;
    run.times++;
    if (runs.push(run) > KEPT) runs.shift();
  }

  report(now: number): Recent {
    return this.#runs
      .map(({ id, first, firstAt, lastAt, times }) => ({
        ...first,
        id,
        agoMs: now - lastAt,
        firstAgoMs: now - firstAt,
        times,
      }))
      .reverse();
  }
}
