import { Wait, type Patience } from './wait.js';

/** The lease whose connection a turn is for. */
interface Awaited {
  readonly isHeld: boolean;
  /** They are rejected if it ends. */
  readonly waits: Set<Wait>;
}

/** Lets one block at a time use a connection, in order of arrival. */
export class Turns {
  /** Whose turn it is. */
  #holder: Awaited | undefined = undefined;
  #line: Set<Wait> | undefined = undefined;
  #movedAt = -Infinity;

  /** For the one who has just made them. */
  takeFirst(lease: Awaited): void {
    this.#holder = lease;
  }

  /** Gives a promise only if the caller has to wait. It must then `pass` the turn, unless that rejects. */
  take(lease: Awaited, patience: () => Patience): Promise<void> | undefined {
    if (this.#holder === undefined) return void (this.#holder = lease);
    return this.#wait(lease, patience());
  }

  /** Does nothing if the turn has been taken from `lease`. */
  pass(lease: Awaited): void {
    if (lease !== this.#holder) return;
    const next = this.#line?.values().next().value;
    if (next) next.grant();
    else this.#holder = undefined;
  }

  /** Takes the turn from a block whose lease has ended, and whose function may never return. */
  passIfLost(): void {
    if (this.#holder?.isHeld === false) this.pass(this.#holder);
  }

  #wait(lease: Awaited, patience: Patience): Promise<void> {
    const line = (this.#line ??= new Set());
    return new Promise((resolve, reject) => {
      const cause = (): 'ofTurn' | 'ofCheckout' => (lease.isHeld ? 'ofTurn' : 'ofCheckout');
      const movedAt = (): number => this.#movedAt;
      const begin = (): void => {
        this.#holder = lease;
        this.#movedAt = patience.lender.steps.environment.now();
        resolve();
      };
      const wait = new Wait({ lines: [line, lease.waits], patience, movedAt, cause, resolve: begin, reject });
      line.add(wait);
      lease.waits.add(wait);
      // With no patience, it waits only as the first in line for a checkout that no other borrower holds up.
      const isBehindOthers = lease.isHeld || line.size > 1 || patience.lender.isOversubscribed;
      if (patience.timeoutMs === 0 && isBehindOthers) wait.timeOut();
    });
  }
}
