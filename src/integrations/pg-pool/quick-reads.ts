import { isPureRead } from '../../sql/pure-reads.js';
import { RecentTexts } from '../../sql/recent-texts.js';

/** The time that a statement may take on average, beyond the round trip. */
const QUICK_MS = 10;
const RUNS_TO_KNOW = 3;
/** The weight of the latest run in the average. */
const WEIGHT = 1 / 8;

/** How long one text has taken lately. */
export class QueryTimings {
  readonly #text: string;
  #runs = 0;
  #averageMs = 0;
  /** Found out only for a text that repeats. */
  #isPure: boolean | undefined = undefined;

  constructor(text: string) {
    this.#text = text;
  }

  get isQuickRead(): boolean {
    if (this.#runs < RUNS_TO_KNOW || this.#averageMs >= QUICK_MS) return false;
    return (this.#isPure ??= isPureRead(this.#text, 'postgres'));
  }

  took(ms: number): void {
    this.#averageMs += (ms - this.#averageMs) * Math.max(WEIGHT, 1 / ++this.#runs);
  }
}

export const newTimings = (): RecentTexts<QueryTimings> =>
  new RecentTexts(2000, (text) => new QueryTimings(text));
