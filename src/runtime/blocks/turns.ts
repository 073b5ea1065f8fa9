import type { Timer } from '../environment.js';
import { Diagnosis } from '../pool/diagnosis.js';
import { unwatchAbort, watchAbort } from '../waiting/abort.js';
import type { Hold } from './hold.js';

/** How long a block may wait, over all the turns that it needs. */
export interface Patience {
  readonly since: number;
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
}

/** Lets one block at a time use a connection, in order of arrival. */
export class Turns {
  #isTaken = false;
  #line: Set<Turn> | undefined = undefined;

  /** Takes the turn if it is free, and says whether it was. */
  tryTake(): boolean {
    return !this.#isTaken && (this.#isTaken = true);
  }

  /** Resolves when the turn is the caller's, who must then `pass` it. Rejects if the hold's lease ends first. */
  wait(hold: Hold, patience: Patience): Promise<void> {
    return new Promise(
      (resolve, reject) => new Turn((this.#line ??= new Set()), hold, patience, resolve, reject),
    );
  }

  pass(): void {
    const [next] = this.#line ?? [];
    if (next) next.grant();
    else this.#isTaken = false;
  }
}

/** One block's wait for its turn. */
export class Turn {
  readonly #line: Set<Turn>;
  readonly #hold: Hold;
  readonly #signal: AbortSignal | undefined;
  readonly #timer: Timer | undefined;
  readonly #resolve: () => void;
  readonly #reject: (error: unknown) => void;

  constructor(
    line: Set<Turn>,
    hold: Hold,
    { since, timeoutMs, signal }: Patience,
    resolve: () => void,
    reject: (error: unknown) => void,
  ) {
    this.#line = line.add(this);
    this.#hold = hold;
    this.#signal = signal;
    this.#resolve = resolve;
    this.#reject = reject;
    hold.waiting.add(this);
    if (signal) watchAbort(signal, this);
    const { core } = hold;
    const timeOut = (): void =>
      core.step(() => {
        const diagnosis = new Diagnosis(core);
        this.aborted(hold.loan ? diagnosis.ofTurn(since) : diagnosis.ofCheckout(since));
      });
    // With no patience, it waits only as the first in line for a checkout that no other borrower holds up.
    const { held, waiting, size } = core.census;
    if (timeoutMs === 0 && (hold.loan || line.size > 1 || held + waiting > size)) timeOut();
    else if (timeoutMs > 0 && timeoutMs < Infinity) {
      this.#timer = core.environment.setTimer(
        timeOut,
        Math.max(0, since + timeoutMs - core.environment.now()),
      );
    }
  }

  grant(): void {
    this.#leave();
    this.#resolve();
  }

  aborted(reason: unknown): void {
    this.#leave();
    this.#reject(reason);
  }

  #leave(): void {
    this.#line.delete(this);
    this.#hold.waiting.delete(this);
    this.#timer?.cancel();
    if (this.#signal) unwatchAbort(this.#signal, this);
  }
}
