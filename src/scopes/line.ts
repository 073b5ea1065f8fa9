import type { Lender } from '../runtime/lender.js';
import { Wait, type Patience, type Waiting } from './wait.js';

type Cause = ReturnType<Waiting['cause']>;

/** Those that wait at one connection's gate, each for a condition of its own. */
export class Line {
  readonly #lender: Lender;
  /** Each wait, with what says that it must go on. */
  readonly #waits = new Map<Wait, () => boolean>();
  /** Those that share a condition, by what they share. Only the first is asked, as there may be thousands. */
  readonly #alike = new Map<object, Map<Wait, () => boolean>>();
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
    alike?: object,
  ): void {
    const waits = alike ? (this.#alike.get(alike) ?? new Map<Wait, () => boolean>()) : this.#waits;
    if (alike) this.#alike.set(alike, waits);
    const movedAt = (): number => this.#movedAt;
    const go = (): void => {
      this.#movedAt = this.#lender.steps.environment.now();
      resolve();
    };
    const wait = new Wait({
      lines: [waits],
      patience,
      movedAt,
      cause: () => cause,
      resolve: go,
      reject,
    });
    waits.set(wait, mustWait);
  }

  while(patience: Patience, mustWait: () => boolean, cause: Cause): Promise<void> {
    return new Promise((resolve, reject) => this.join(patience, mustWait, cause, resolve, reject));
  }

  /** Those that need wait no longer go, in order, and before anything else can begin. */
  review(): void {
    if (this.#waits.size + this.#alike.size > 0) this.#lender.steps.after(() => this.#grant());
  }

  abort(makeError: () => Error): void {
    for (const waits of [this.#waits, ...this.#alike.values()])
      waits.forEach((_, wait) => wait.aborted(makeError()));
  }

  #grant(): void {
    this.#waits.forEach((mustWait, wait) => mustWait() || wait.grant());
    for (const [key, waits] of this.#alike) {
      const [[first, mustWait] = []] = waits;
      if (first === undefined) this.#alike.delete(key);
      else if (!mustWait!()) {
        first.grant();
        // The calls that its lease has made since may follow it.
        this.review();
      }
    }
  }
}
