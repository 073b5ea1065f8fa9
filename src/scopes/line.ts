import type { Lender } from '../runtime/lender.js';
import { Wait, type Patience, type Waiting } from './wait.js';

type Cause = ReturnType<Waiting['cause']>;

/** Those that wait at one connection's gate, each for a condition of its own. */
export class Line {
  readonly #lender: Lender;
  /** Each wait, with what says that it must go on. */
  readonly #waits = new Map<Wait, () => boolean>();
  #movedAt = -Infinity;

  constructor(lender: Lender) {
    this.#lender = lender;
  }

  join(
    patience: Patience,
    mustWait: () => boolean,
    cause: Cause,
    resolve: () => void,
    reject: (error: unknown) => void,
  ): void {
    const movedAt = (): number => this.#movedAt;
    const go = (): void => {
      this.#movedAt = this.#lender.steps.environment.now();
      resolve();
    };
    const wait = new Wait({
      lines: [this.#waits],
      patience,
      movedAt,
      cause: () => cause,
      resolve: go,
      reject,
    });
    this.#waits.set(wait, mustWait);
  }

  while(patience: Patience, mustWait: () => boolean, cause: Cause): Promise<void> {
    return new Promise((resolve, reject) => this.join(patience, mustWait, cause, resolve, reject));
  }

  /** Those that need wait no longer go, in order, and before anything else can begin. */
  review(): void {
    const waits = this.#waits;
    if (waits.size > 0)
      this.#lender.steps.after(() => waits.forEach((mustWait, wait) => mustWait() || wait.grant()));
  }

  abort(makeError: () => Error): void {
    this.#waits.forEach((_, wait) => wait.aborted(makeError()));
  }
}
