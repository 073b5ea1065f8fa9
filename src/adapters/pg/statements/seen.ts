import { RecentTexts } from '../../../sql/recent-texts.js';

/** What the pool knows of one text, under one set of settings. */
export interface Seen {
  /** A copy, which keeps no longer string alive. */
  readonly key: string;
  wasSeen: boolean;
  /** Raised when one connection's preparation has failed, so that the others drop theirs. */
  version: number;
  /** It has cost a transaction once, and is not given the chance again. */
  isUnfitForTransactions: boolean;
}

/** A stretch of time in which no schema is known to have changed. No statement stays prepared beyond it. */
export interface Epoch {
  readonly began: number;
  /** The same in each process for as long as none of them notices a change. */
  readonly label: string;
}

/** What the connections of one adapter share: which texts repeat, and when all must be prepared again. */
export class SeenStatements {
  readonly max: number;
  readonly texts: RecentTexts<Seen>;
  #epoch: Epoch | undefined = undefined;
  #hasChanged = false;
  #hasWarned = false;

  constructor(max: number) {
    this.max = max;
    const learn = (key: string): Seen => ({ key, wasSeen: false, version: 0, isUnfitForTransactions: false });
    this.texts = new RecentTexts(Math.max(1000, 4 * max), learn);
  }

  epochOf(lengthMs: number): Epoch {
    const now = Date.now();
    if (this.#epoch !== undefined && Math.abs(now - this.#epoch.began) < lengthMs) return this.#epoch;
    const label = this.#hasChanged ? Math.random().toString(36) : String(Math.floor(now / lengthMs));
    this.#hasChanged = false;
    return (this.#epoch = { began: now, label });
  }

  schemaChanged(): void {
    this.#epoch = undefined;
    this.#hasChanged = true;
  }

  warnOfPooler(): void {
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    process.emitWarning(
      'preparedStatements is turned off, because the server is behind a pooler that does not keep track of ' +
        'prepared statements. PgBouncer does from version 1.21, with max_prepared_statements above 0.',
      { type: 'LeaseholdWarning', code: 'LEASEHOLD_PREPARED_STATEMENTS' },
    );
  }
}
