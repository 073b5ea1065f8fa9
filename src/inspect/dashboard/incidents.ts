import type { Incident, Recent } from './report.js';

const KEPT = 20;
/** Incidents of one key that follow each other this closely share a row. */
const RUN_GAP_MS = 5000;

interface Run {
  readonly id: number;
  readonly key: string;
  readonly describe: () => Incident;
  readonly at: number;
  readonly times: number;
}

/** The latest incidents of one kind. A flood of like ones is one row, so that it pushes no other out. */
export class Incidents {
  /** Oldest first. */
  readonly #runs: Run[] = [];
  #lastId = 0;

  /** `describe` is called only for a viewer, so that a flood costs no formatting. */
  add(key: string, now: number, describe: () => Incident): void {
    const runs = this.#runs;
    const place = runs.findLastIndex((run) => run.key === key && now - run.at < RUN_GAP_MS);
    const { id, times } = place < 0 ? { id: ++this.#lastId, times: 0 } : runs.splice(place, 1)[0]!;
    if (runs.push({ id, key, describe, at: now, times: times + 1 }) > KEPT) runs.shift();
  }

  report(now: number): Recent {
    return this.#runs
      .map(({ id, describe, at, times }) => ({ ...describe(), id, agoMs: now - at, times }))
      .reverse();
  }
}
